/* One instruction set's copy of the loops of lanes.h, for each real type and width of panel. */

#define PK_SIZED(name, type, bytes) PK_JOIN(PK_JOIN(PK_SET(name), type), bytes)
#define PK_NAME(name) PK_SIZED(name, REAL, PK_BYTES)

#define REAL float
#define PK_BYTES 4
#include "lanes_loops.h"
#define PK_BYTES 8
#include "lanes_loops.h"
#define PK_BYTES 32
#include "lanes_loops.h"
#define PK_BYTES 64
#include "lanes_loops.h"
#define PK_BYTES 128
#include "lanes_loops.h"
#undef REAL

#define REAL double
#define PK_BYTES 8
#include "lanes_loops.h"
#define PK_BYTES 16
#include "lanes_loops.h"
#define PK_BYTES 32
#include "lanes_loops.h"
#define PK_BYTES 64
#include "lanes_loops.h"
#define PK_BYTES 128
#include "lanes_loops.h"
#undef REAL

#define PK_LOOPS(type, bytes) &PK_SIZED(loops, type, bytes)
static const pk_lane_loops *const PK_SET(lane_loops)[2][5] = {
    {PK_LOOPS(float, 4), PK_LOOPS(float, 8), PK_LOOPS(float, 32), PK_LOOPS(float, 64),
     PK_LOOPS(float, 128)},
    {PK_LOOPS(double, 8), PK_LOOPS(double, 16), PK_LOOPS(double, 32), PK_LOOPS(double, 64),
     PK_LOOPS(double, 128)}};

#undef PK_LOOPS
#undef PK_NAME
#undef PK_SIZED
