#include "sampling/lists.h"

#include <cmath>
#include <stdexcept>
#include <string>

namespace scv {

void throw_out_of_range(const char* what, int64_t value, int64_t limit) {
  throw std::out_of_range(std::string(what) + " must be in [0, " + std::to_string(limit) +
                          ") (got " + std::to_string(value) + ")");
}

void Lists::throw_damaged(int64_t node) const {
  throw std::invalid_argument("the lists of neighbours are damaged: the pointers of node " +
                              std::to_string(node) + " fall, or leave the " +
                              std::to_string(neighbours.size) + " edges");
}

double Lists::weight(int64_t place) const {
  const double value = weights.real(place);
  if (value >= 0 && std::isfinite(value)) return value;
  throw std::invalid_argument("an edge's weight must be finite and not negative (got " +
                              std::to_string(value) + ")");
}

}  // namespace scv
