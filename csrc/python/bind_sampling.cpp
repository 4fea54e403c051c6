// Sampling, walks and matching. Results are copied into tensors that Python has allocated.
#include <algorithm>
#include <cmath>

#include "python/arrays.h"
#include "sampling/neighbours.h"
#include "sampling/walks.h"
#include "support/parallel.h"

namespace scv::python {
namespace {

Numbers numbers(const MaybeArray& array, const char* name, int64_t count = kAny) {
  if (!array) return {};
  require(array->ndim() == 1, name, "must have one dimension");
  require(count == kAny || int64_t(array->size()) == count, name, "must have one for each edge");
  const ElementType types[] = {nb::dtype<int32_t>(), nb::dtype<int64_t>(), nb::dtype<float>(),
                               nb::dtype<double>()};
  const auto kind = std::find(types, types + 4, array->dtype()) - types;
  require(kind < 4, name, "has the wrong element type");
  return {static_cast<const char*>(array->data()), int64_t(array->size()),
          array->stride(0) * int64_t(array->itemsize()), Numbers::Kind(kind)};
}

Numbers indices(const MaybeArray& array, const char* name, int64_t count = kAny) {
  const Numbers view = numbers(array, name, count);
  require(view.are_integers(), name, "must be integers");
  return view;
}

Lists lists(const Array& ptr, const Array& neighbours, const MaybeArray& weights) {
  require(ptr.size() > 0 && int64_t(ptr.size()) - 1 <= kMaxIndex, "the pointers",
          "must be one more than the nodes, of which there are fewer than 2^31");
  return {indices(ptr, "the pointers"), indices(neighbours, "the neighbours"),
          numbers(weights, "the weights", neighbours.size())};
}

// ptr, sources, ids, weights, edge times, source times.
using GraphArgs = std::tuple<Array, Array, MaybeArray, MaybeArray, MaybeArray, MaybeArray>;

Neighbours neighbours(const GraphArgs& args) {
  const auto& [ptr, sources, ids, weights, edge_times, source_times] = args;
  return {lists(ptr, sources, weights), indices(ids, "the ids", sources.size()),
          numbers(edge_times, "the edges' times", sources.size()),
          numbers(source_times, "the nodes' times")};
}

void copy_edges(const ChosenEdges& self, const Array& out, int64_t first, int threads) {
  const Dense to = dense(out, "out", nb::dtype<int64_t>(), 3, kAny);
  require(0 <= first && first <= to.width - self.count, "out", "is too short");
  parallel_ranges(self.count, light_grain(), checked(threads), [&](int64_t begin, int64_t end) {
    std::copy_n(&self.source[begin], end - begin, to.row<int64_t>(0) + first + begin);
    std::copy_n(&self.target[begin], end - begin, to.row<int64_t>(1) + first + begin);
    std::copy_n(&self.edge[begin], end - begin, to.row<int64_t>(2) + first + begin);
  });
}

}  // namespace

void bind_sampling(nb::module_& module) {
  nb::class_<NodeSet>(module, "NodeSet")
      .def(nb::init<int64_t, bool>())
      .def("__len__", &NodeSet::size)
      .def("add_seeds",
           [](NodeSet& self, const Array& seeds, int64_t first_tree) {
             const int64_t count = seeds.size();
             self.add_seeds(integers<int64_t>(seeds, "seeds", count), count, first_tree);
           })
      .def("copy_nodes",
           [](const NodeSet& self, const Array& out) {
             std::copy_n(self.nodes(), self.size(), integers<int64_t>(out, "out", self.size()));
           })
      .def("copy_trees", [](const NodeSet& self, const Array& out) {
        int64_t* trees = integers<int64_t>(out, "out", self.size());
        for (int64_t place = 0; place < self.size(); ++place) trees[place] = self.tree_at(place);
      });

  nb::class_<ChosenEdges>(module, "ChosenEdges")
      .def("__len__", [](const ChosenEdges& self) { return self.count; })
      .def("copy_to", copy_edges, ReleaseGil());

  module.def(
      "list_neighbours",
      [](const RowSorted& sorted, const Array& ptr, const Array& entries) {
        int32_t* pairs = integers<int32_t>(entries, "entries", 2 * sorted.shape.nnz);
        list_neighbours(sorted, integers<int32_t>(ptr, "ptr", sorted.shape.rows + 1),
                        reinterpret_cast<Entry*>(pairs));
      },
      ReleaseGil());
  module.def(
      "sample_hop",
      [](const GraphArgs& arrays, NodeSet& sources, const NodeSet& targets, int64_t begin,
         int64_t end, int32_t fan_out, int replace, bool adds_sources, const MaybeArray& seed_times,
         bool takes_latest, uint64_t seed, int threads) {
        require(0 <= begin && begin <= end && end <= targets.size(), "a hop",
                "has no such targets");
        require(0 <= replace && replace <= 2, "replace", "is unknown");
        const Neighbours graph = neighbours(arrays);
        require(seed_times || !(graph.edge_times || graph.source_times), "the seeds", "need times");
        const Hop hop{begin,        end,
                      fan_out,      Replace(replace),
                      adds_sources, numbers(seed_times, "the seeds' times"),
                      takes_latest, seed};
        return sample_hop(graph, sources, targets, hop, checked(threads));
      },
      ReleaseGil());
  module.def(
      "walk",
      [](const Array& ptr, const Array& neighbours, const Array& starts, int64_t length, double p,
         double q, uint64_t seed, const Array& nodes, const MaybeArray& edges, int threads) {
        require(0 <= length && length < kMaxIndex, "walk_length", "must be in [0, 2^31)");
        require(p > 0 && q > 0 && std::isfinite(p + q), "p and q", "must be positive and finite");
        const int64_t count = starts.size();
        require(count <= kMaxIndex, "the walks", "must be fewer than 2^31");
        const Walks walks{integers<int64_t>(starts, "starts", count),
                          count,
                          length,
                          p,
                          q,
                          seed,
                          integers<int64_t>(nodes, "nodes", count * (length + 1)),
                          edges ? integers<int64_t>(*edges, "edges", count * length) : nullptr};
        walk(lists(ptr, neighbours, {}), walks, checked(threads));
      },
      ReleaseGil());
  module.def(
      "match",
      [](const Array& ptr, const Array& neighbours, const MaybeArray& weights, const Array& order,
         uint64_t seed, const Array& clusters) {
        const Lists graph = lists(ptr, neighbours, weights);
        match(graph, integers<int64_t>(order, "order", graph.nodes()), seed,
              integers<int64_t>(clusters, "clusters", graph.nodes()));
      },
      ReleaseGil());
}

}  // namespace scv::python
