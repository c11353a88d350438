#include "newton/links.hpp"

#include <algorithm>
#include <climits>
#include <cmath>
#include <optional>
#include <tuple>

#include "bindings/sources.hpp"

namespace fracvar::bindings {
namespace {

using namespace py::literals;

constexpr NodeIndex kLargestDense = 1 << 15;
constexpr int kMostModes = 4096;

// A matrix or a factor, with the shape of its vectors.
template <class Inner>
struct Shaped {
  std::shared_ptr<const Inner> inner;
  int size;
  NodeIndex nodes;

  void check(const Input& x, const char* message) const {
    require(x.ndim() >= 2 && x.shape(x.ndim() - 2) == size && x.shape(x.ndim() - 1) == nodes,
            message);
  }
};

std::vector<HeldEntry> held_entries(const GivenEntries& given, NodeIndex nodes) {
  std::vector<Input> arrays;
  std::vector<HeldEntry> entries;
  const std::vector<Entry> plain = as_entries(given, nodes, arrays);
  const auto owner = kept(py::cast(arrays));
  for (const Entry& entry : plain) entries.push_back({entry, owner});
  return entries;
}

// Checks that `out` has the shape of `x`. Returns x, or a copy of it if writing `out` would spoil
// it.
Input apart(const Input& x, const Output& out, bool may_be_same) {
  require(std::equal(x.shape(), x.shape() + x.ndim(), out.shape(), out.shape() + out.ndim()),
          "out must have the shape of the input");
  const double *from = x.data(), *to = out.data();
  const bool overlap = from < to + x.size() && to < from + x.size();
  return overlap && !(may_be_same && from == to) ? Input(x.attr("copy")()) : x;
}

Output multiply_local(const Shaped<LocalMatrix>& matrix, const Input& x,
                      const std::optional<Output>& given, bool add) {
  require(x.ndim() == 2, "x must have the shape (size, nodes)");
  matrix.check(x, "x must have the shape (size, nodes)");
  Output out = given ? *given : uninitialised_like(x);
  const Input from = apart(x, out, false);
  double* to = out.mutable_data();
  without_gil([&] { matrix.inner->multiply(from.data(), to, add && given, check_signals); });
  return out;
}

Shaped<LocalFactor> factor_local(const Shaped<LocalMatrix>& matrix, const Input& scale,
                                 bool accurate) {
  require(scale.ndim() == 1 && scale.size() == matrix.size, "scale must have one number a row");
  const std::vector<double> scales = as_vector(scale);
  require(std::ranges::all_of(scales, [](double s) { return s > 0 && std::isfinite(s); }),
          "scale must be positive and finite");
  return {without_gil([&] { return matrix.inner->factor(scales, accurate, check_signals); }),
          matrix.size, matrix.nodes};
}

Output solve_local(const Shaped<LocalFactor>& factor, const Input& rhs,
                   const std::optional<Output>& given, double relative, double absolute) {
  factor.check(rhs, "rhs must have the shape (..., size, nodes)");
  Output out = given ? *given : uninitialised_like(rhs);
  const Input from = apart(rhs, out, true);
  double* to = out.mutable_data();
  const int count = rhs.size() / (factor.size * factor.nodes);
  without_gil(
      [&] { factor.inner->solve(from.data(), to, count, {relative, absolute}, check_signals); });
  return out;
}

std::vector<ModeSum> mode_sums(const py::object& modes, bool accurate) {
  const WithGil gil;
  std::vector<ModeSum> sums;
  py::ssize_t total = 0;
  using Given = std::vector<std::tuple<double, Input, Input>>;
  for (const auto& [diagonal, rates, coefficients] : modes(accurate).cast<Given>()) {
    require(rates.size() == coefficients.size(), "each mode needs a rate and a coefficient");
    require((total += rates.size() + 3) <= kMostModes, "the couplings have too many modes");
    sums.push_back({diagonal, as_vector(rates), as_vector(coefficients)});
  }
  return sums;
}

std::shared_ptr<StepLinks> step_links(
    NodeIndex nodes, int size,
    const std::vector<std::tuple<int, int, HistoryPlan, bool, double>>& given,
    const py::function& modes) {
  std::vector<Coupling> couplings;
  for (const auto& [row, col, plan, transposed, factor] : given) {
    couplings.push_back({transposed ? col : row, transposed ? row : col, factor, plan});
  }
  return std::make_shared<StepLinks>(
      nodes, size, std::move(couplings),
      [function = kept(modes)](bool accurate) { return mode_sums(*function, accurate); });
}

Output dense(const StepLinks& links, const GivenEntries& given, const GivenSpikes& spikes) {
  const NodeIndex width = links.nodes * links.size;
  require(width <= kLargestDense, "a dense matrix may have 32768 rows at most; use fewer nodes");
  const std::vector<HeldEntry> entries = held_entries(given, links.nodes);
  const NodeMatrix matrix = links.assembled(entries, as_spikes(spikes));
  Output result({width, width});
  double* out = result.mutable_data();
  without_gil([&] { assemble(matrix, out, check_signals); });
  return result;
}

std::shared_ptr<CellLinks> cell_links(
    const Input& weights, int points, int size,
    const std::vector<std::tuple<int, int, std::shared_ptr<CellKernel>, bool, double>>& couplings,
    std::vector<Definition> definitions) {
  require(double(weights.size()) * size < INT_MAX, "the matrix is too large");
  CellMatrix matrix(as_vector(weights), points, size);
  for (const auto& [row, col, kernel, transposed, factor] : couplings) {
    matrix.couple({transposed ? col : row, transposed ? row : col, kernel, factor});
  }
  return std::make_shared<CellLinks>(std::move(matrix), std::move(definitions));
}

// A Python object with the methods of a Matrix or of a Factor. Its arguments are views, which it
// must not keep.
class InPython : public LocalMatrix, public LocalFactor {
 public:
  InPython(py::object object, py::ssize_t size, py::ssize_t nodes)
      : object_(kept(std::move(object))), size_(size), nodes_(nodes) {}

  void multiply(const double* x, double* out, bool add, const Poll&) const override {
    const WithGil gil;
    object_->attr("multiply")(Output({size_, nodes_}, x, *object_),
                              Output({size_, nodes_}, out, *object_), add);
  }
  std::unique_ptr<LocalFactor> factor(const std::vector<double>& scale, bool accurate,
                                      const Poll&) const override {
    const WithGil gil;
    py::object found = object_->attr("factor")(Output(scale.size(), scale.data()), accurate);
    return std::make_unique<InPython>(std::move(found), size_, nodes_);
  }
  Inertia inertia() const override {
    const WithGil gil;
    const auto counts = object_->attr("inertia").cast<std::array<NodeIndex, 3>>();
    return {counts[0], counts[1], counts[2]};
  }
  void solve(const double* rhs, double* out, int count, Enough enough, const Poll&) const override {
    const WithGil gil;
    const std::vector<py::ssize_t> shape{count, size_, nodes_};
    object_->attr("solve")(Output(shape, rhs, *object_), Output(shape, out, *object_),
                           enough.relative, enough.absolute);
  }

 private:
  std::shared_ptr<const py::object> object_;
  py::ssize_t size_, nodes_;
};

class OutsideLinks : public Links {
 public:
  OutsideLinks(NodeIndex node_count, int rows, const py::function& make)
      : Links(node_count, rows), make_(kept(make)) {}

  std::unique_ptr<LocalMatrix> matrix(std::vector<HeldEntry> entries,
                                      std::vector<Spike> spikes) const override {
    const WithGil gil;
    py::list given, places;
    for (const HeldEntry& entry : entries) {
      py::object value = py::float_(entry.constant);
      if (entry.values) value = view_of(entry.values, nodes, entry.owner);
      given.append(py::make_tuple(entry.row, entry.col, value));
    }
    for (const auto& [node, row, col, value] : spikes) {
      places.append(py::make_tuple(node, row, col, value));
    }
    return std::make_unique<InPython>((*make_)(given, places), size, nodes);
  }

 private:
  std::shared_ptr<const py::object> make_;
};

const Topic links_topic("links", [](py::module_& m) {
  py::class_<Shaped<LocalFactor>>(m, "Factor")
      .def_property_readonly("inertia",
                             [](const Shaped<LocalFactor>& factor) {
                               const auto [positive, negative, zero] = factor.inner->inertia();
                               return std::tuple(positive, negative, zero);
                             })
      .def("solve", &solve_local, "rhs"_a, "out"_a.noconvert() = py::none(), "relative"_a = 0.0,
           "absolute"_a = 0.0);
  py::class_<Shaped<LocalMatrix>>(m, "Matrix")
      .def("multiply", &multiply_local, "x"_a, "out"_a.noconvert() = py::none(), "add"_a = false)
      .def("factor", &factor_local, "scale"_a, "accurate"_a = false);
  py::class_<Links, std::shared_ptr<Links>>(m, "Links")
      .def_readonly("nodes", &Links::nodes)
      .def("matrix",
           [](const Links& links, const GivenEntries& entries, const GivenSpikes& spikes) {
             return Shaped<LocalMatrix>{
                 links.matrix(held_entries(entries, links.nodes), as_spikes(spikes)), links.size,
                 links.nodes};
           });
  py::class_<StepLinks, Links, std::shared_ptr<StepLinks>>(m, "StepLinks")
      .def(py::init(&step_links))
      .def("dense", &dense);
  py::class_<CellLinks, Links, std::shared_ptr<CellLinks>>(m, "CellLinks")
      .def(py::init(&cell_links));
  py::class_<OutsideLinks, Links, std::shared_ptr<OutsideLinks>>(m, "OutsideLinks")
      .def(py::init<NodeIndex, int, const py::function&>());
});

}  // namespace
}  // namespace fracvar::bindings
