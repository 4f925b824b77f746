// All kernels. This file is compiled once for each instruction set.

#include "narrow.h"
#include "product.h"
#include "subproblem/solve.h"
#include "svd.h"

namespace riemax {
namespace {

template <class T>
constexpr Kernels<T> kKernels = {kLanes<T>,       group_size<T>,      drain<T>,    multiply_rows<T>,
                                 is_symmetric<T>, multiply_narrow<T>, decompose<T>};

}  // namespace

const Library RIEMAX_INSTRUCTION_SET = {kKernels<float>, kKernels<double>};

}  // namespace riemax
