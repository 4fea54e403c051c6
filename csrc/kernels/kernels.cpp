// The table of kernels. This folder is compiled once per instruction set, with SCV_ISA naming its
// namespace.
#include "kernels/gradients.h"
#include "kernels/grouped_product.h"
#include "kernels/linear.h"
#include "kernels/linear_backward.h"
#include "kernels/vector_product.h"

namespace scv::SCV_ISA {

// These have source files of their own, so that they compile in parallel.
std::remove_pointer_t<decltype(Kernels::attention)> attention;
std::remove_pointer_t<decltype(Kernels::attention_backward)> attention_backward;
std::remove_pointer_t<decltype(Kernels::draw_mask)> draw_mask;
std::remove_pointer_t<decltype(Kernels::apply_mask)> apply_mask;
std::remove_pointer_t<decltype(Kernels::sum_columns)> sum_columns;
std::remove_pointer_t<decltype(Kernels::map_columns)> map_columns;
std::remove_pointer_t<decltype(Kernels::multiply_block)> multiply_block;
std::remove_pointer_t<decltype(Kernels::add_outer_products)> add_outer_products;
std::remove_pointer_t<decltype(Kernels::direct_sum)> direct_sum;
std::remove_pointer_t<decltype(Kernels::search)> search;
std::remove_pointer_t<decltype(Kernels::sample_farthest)> sample_farthest;
std::remove_pointer_t<decltype(Kernels::mix_splines)> mix_splines;

extern const Kernels table = {
    kRegisters * kVectorBytes,
    {dispatch_product<GroupedProduct, GroupedLayout>, sampled_product<GroupedLayout>,
     count_winners<GroupedLayout>, first_winners<GroupedLayout>, pay_winners<GroupedLayout>},
    {dispatch_product<VectorProduct, VectorLayout>, sampled_product<VectorLayout>,
     count_winners<VectorLayout>, first_winners<VectorLayout>, pay_winners<VectorLayout>},
    attention,
    attention_backward,
    linear,
    linear_weight_gradient,
    draw_mask,
    apply_mask,
    sum_columns,
    map_columns,
    multiply_block,
    add_outer_products,
    direct_sum,
    search,
    sample_farthest,
    mix_splines,
};

}  // namespace scv::SCV_ISA
