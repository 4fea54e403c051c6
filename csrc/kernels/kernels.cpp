// Compiled once per instruction set, with SCV_ISA naming its namespace.
#include "kernels/attention.h"
#include "kernels/attention_backward.h"
#include "kernels/gradients.h"
#include "kernels/linear.h"
#include "kernels/linear_backward.h"
#include "kernels/run_product.h"
#include "kernels/vector_product.h"

namespace scv::SCV_ISA {

extern const Kernels table = {
    dispatch_product<RunProduct, RunLayout>,
    dispatch_product<VectorProduct, VectorLayout>,
    sampled_product,
    count_winners,
    first_winners,
    pay_winners,
    attention,
    attention_backward,
    linear,
    linear_weight_gradient,
};

}  // namespace scv::SCV_ISA
