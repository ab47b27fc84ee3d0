/* Compiles the vector primitives once for each instruction set, and picks among them. */
#ifndef PYKACZ_SIMD_H
#define PYKACZ_SIMD_H

#include <float.h>
#include <string.h>

#include "vector_ops.h"

#define PK_KERNELS "simd/simd_set.h"
#include "each_set.h"

/* Tables for float32, float64, complex64 and complex128, or NULL if this CPU cannot run them. */
static const pk_vector_ops *const *pk_instruction_set(int level) {
    return pk_processor_runs(level) ? PK_PICK(tables, level) : NULL;
}

#endif
