/* Includes the header that PK_KERNELS names once for each instruction set, with PK_WIDTH as the
 * bytes in a register. Intrinsics belong under `#if PK_WIDTH >= 32`. */
#include "targets.h"

#define PK_ISA portable
#define PK_LEVEL 0
#define PK_TARGET
#define PK_WIDTH 16
#include PK_KERNELS
#undef PK_ISA
#undef PK_LEVEL
#undef PK_TARGET
#undef PK_WIDTH

#if PK_HAS_AVX
#define PK_ISA avx2
#define PK_LEVEL 1
#define PK_TARGET __attribute__((target("avx2,fma,bmi")))
#define PK_WIDTH 32
#include PK_KERNELS
#undef PK_ISA
#undef PK_LEVEL
#undef PK_TARGET
#undef PK_WIDTH

#define PK_ISA avx512
#define PK_LEVEL 2
#define PK_TARGET __attribute__((target("avx512f,avx2,fma,bmi")))
#define PK_WIDTH 64
#include PK_KERNELS
#undef PK_ISA
#undef PK_LEVEL
#undef PK_TARGET
#undef PK_WIDTH
#endif

#undef PK_KERNELS
