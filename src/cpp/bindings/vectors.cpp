#include "machine/vectors.hpp"

#include <optional>
#include <stdexcept>

#include "bindings/common.hpp"

namespace fracvar::bindings {
namespace {

void require_same_or_apart(const Input& x, const Output& out) {
  const double *from = x.data(), *to = out.data();
  if (x.size() != out.size()) throw std::invalid_argument("the vectors must have one size");
  if (from != to && from < to + x.size() && to < from + x.size()) {
    throw std::invalid_argument("out must be one of the vectors, or lie apart from them");
  }
}

Output scaled_sum(const std::optional<Input>& x, double factor, const Input& y,
                  std::optional<Output> given) {
  Output out = given ? *given : uninitialised_like(y);
  if (x) require_same_or_apart(*x, out);
  require_same_or_apart(y, out);
  double* to = out.mutable_data();
  {
    const WithoutGil release;
    add_scaled(x ? x->data() : nullptr, factor, y.data(), to, y.size(), check_signals);
  }
  return out;
}

Output products_by_row(const Input& x, const Input& y) {
  if (x.ndim() != 2 || y.ndim() != 2 || x.shape(0) != y.shape(0) || x.shape(1) != y.shape(1)) {
    throw std::invalid_argument("x and y must be matrices of one shape");
  }
  Output out(x.shape(0));
  double* to = out.mutable_data();
  {
    const WithoutGil release;
    row_products(x.data(), y.data(), to, x.shape(0), x.shape(1), check_signals);
  }
  return out;
}

void polygons(const Input& values, double first, const Input& places, Output& out) {
  require(values.ndim() == 2 && values.shape(1) > 0 && out.ndim() == 2 &&
              out.shape(0) == values.shape(0) && out.shape(1) == places.size(),
          "out needs a row for each of the values, and a column for each place");
  double* to = out.mutable_data();
  const WithoutGil release;
  on_polygons(values.data(), values.shape(0), values.shape(1), first, places.data(), to,
              places.size(), check_signals);
}

const Topic vectors_topic("vectors", [](py::module_& m) {
  m.def("add_scaled", &scaled_sum, py::arg("x"), py::arg("factor"), py::arg("y"),
        py::arg("out").noconvert() = py::none());
  m.def("on_polygons", &polygons, py::arg("values"), py::arg("first"), py::arg("places"),
        py::arg("out").noconvert());
  m.def("empty_like", &uninitialised_like, py::arg("x"));
  m.def("begin_recycling", &begin_recycling);
  m.def("end_recycling", &end_recycling);
  m.def("row_products", &products_by_row, py::arg("x"), py::arg("y"));
});

}  // namespace
}  // namespace fracvar::bindings
