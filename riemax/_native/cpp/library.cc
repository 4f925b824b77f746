// All kernels. This file is compiled once for each instruction set.

#include "frames.h"
#include "jacobi.h"
#include "narrow.h"
#include "product.h"
#include "subproblem/solve.h"

namespace riemax {
namespace {

template <class T>
constexpr Kernels<T> kKernels = {kLanes<T>,        group_size<T>,   drain<T>,
                                 multiply_rows<T>, is_symmetric<T>, multiply_narrow<T>,
                                 decompose<T>,     diagonalize<T>,  cholesky_pass<T>};

}  // namespace

const Library RIEMAX_INSTRUCTION_SET = {kKernels<float>, kKernels<double>};

}  // namespace riemax
