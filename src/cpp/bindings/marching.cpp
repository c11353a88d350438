#include <climits>
#include <optional>
#include <tuple>

#include "bindings/sources.hpp"
#include "marching/adaptive.hpp"
#include "marching/shooting.hpp"

namespace fracvar::bindings {
namespace {

using namespace py::literals;
using Pairs = std::vector<std::pair<int, int>>;
using TapeHolder = std::shared_ptr<FormulaTape>;

MarchEquations make_equations(TapeHolder values, TapeHolder slopes, Pairs places,
                              std::vector<int> unknowns, std::vector<int> defined, Pairs pivots,
                              const std::vector<std::tuple<int, int, int, double>>& links,
                              const std::vector<std::tuple<std::vector<int>, int, Input>>& products,
                              const std::vector<std::tuple<int, double, double>>& poles,
                              const Input& unknown_sizes, const Input& residual_sizes,
                              double most) {
  MarchEquations equations{values,
                           slopes,
                           places,
                           unknowns,
                           defined,
                           pivots,
                           {},
                           {},
                           {},
                           as_vector(unknown_sizes),
                           as_vector(residual_sizes),
                           most};
  for (const auto& [equation, source, kernel, gain] : links) {
    equations.links.push_back({equation, source, kernel, gain});
  }
  for (const auto& [rows, first, matrix] : products)
    equations.products.push_back({rows, first, as_dense(matrix)});
  for (const auto& [unknown, sign, value] : poles)
    equations.poles.push_back({unknown, sign, value});
  return equations;
}

Progress reporting_to(const py::function& progress) {
  return [&progress](double reached) {
    {
      const WithGil gil;
      progress(reached);
    }
    check_signals();
  };
}

std::tuple<std::ptrdiff_t, bool, int> march_on_mesh(
    const MarchEquations& equations, const std::vector<std::shared_ptr<CellKernel>>& kernels,
    Output& variables, const py::list& data, const Input& roots, double tolerance, bool persistent,
    bool follow, const py::function& progress, bool strided) {
  require(variables.ndim() == 2 && variables.shape(1) < INT_MAX, "variables must be a matrix");
  const MarchSettings settings{
      {kernels.begin(), kernels.end()}, as_vector(roots), tolerance, persistent, follow, strided};
  const int rows = variables.shape(0), nodes = variables.shape(1);
  const Block block{variables.mutable_data(), rows, nodes, nodes};
  const Sources sources(data, nodes);
  const WithoutGil release;
  const MarchResult result =
      march(equations, settings, block, sources.rows, reporting_to(progress));
  return {result.reached, result.defined, result.iterations};
}

AnyWidthKernel any_width_kernel(const py::dict& fields) {
  const auto number = [&](const char* name) {
    return fields.contains(name) ? fields[name].cast<double>() : 0.0;
  };
  const auto row = [&](const char* name) {
    return fields.contains(name) ? as_vector(fields[name].cast<Input>()) : std::vector<double>();
  };
  const auto matrix = [&](const char* name) {
    return fields.contains(name) ? as_dense(fields[name].cast<Input>()) : Dense();
  };
  return {row("rates"),
          row("weights"),
          number("order"),
          number("reach"),
          number("instant"),
          number("lag"),
          matrix("unit"),
          matrix("overlaps"),
          fields.contains("orders") ? fields["orders"].cast<TapeHolder>() : nullptr,
          row("marks")};
}

const char* march_to_tolerance(const MarchEquations& equations, Trajectory& trajectory,
                               const std::vector<py::dict>& kernels, const Input& nodes,
                               const Input& weights, const Input& to_nodes, const Input& segments,
                               std::vector<bool> kinks, TapeHolder data, TapeHolder switches,
                               const Input& constants, const Input& start,
                               const std::vector<std::tuple<int, double, double>>& watched,
                               double tolerance, double narrowest, std::size_t most_cells,
                               const py::function& progress) {
  AdaptiveSettings settings{{},
                            as_vector(nodes),
                            as_vector(weights),
                            as_dense(to_nodes),
                            as_vector(segments),
                            kinks,
                            data,
                            switches,
                            as_vector(constants),
                            as_vector(start),
                            {},
                            tolerance,
                            narrowest,
                            most_cells};
  for (const py::dict& fields : kernels) settings.kernels.push_back(any_width_kernel(fields));
  for (const auto& [row, exponent, floor] : watched)
    settings.watched.push_back({row, exponent, floor});
  const WithoutGil release;
  const char* words[] = {"complete", "blow-up", "not finite", "too long"};
  return words[int(march_adaptively(equations, settings, trajectory, reporting_to(progress)))];
}

std::unique_ptr<Shooting> make_shooting(
    std::shared_ptr<ShootingPlan> plan, const Input& roots, int nodes, const GivenEntries& entries,
    const std::vector<std::tuple<int, int, std::shared_ptr<CellKernel>, double>>& couplings,
    const GivenSpikes& spikes, bool tiled) {
  std::vector<Input> arrays;
  const std::vector<Entry> read = as_entries(entries, nodes, arrays);
  std::vector<ShootingCoupling> joined;
  for (const auto& [target, source, kernel, factor] : couplings)
    joined.push_back({target, source, kernel, factor});
  std::vector<double> scales = as_vector(roots);
  const WithoutGil release;
  return std::make_unique<Shooting>(plan, std::move(scales), nodes, read, as_spikes(spikes), joined,
                                    tiled, check_signals);
}

void check_rows(const Shooting& shooting, const py::array& array, int rows) {
  require(!shooting.is_singular() && array.size() == py::ssize_t(rows) * shooting.nodes(),
          "regular shooting takes a value at each node, for the controls or for all rows");
}

void run_shooting(Shooting& shooting, const std::optional<Input>& rhs, const Input& controls,
                  Output& excess, std::optional<Output>& whole, bool adds) {
  check_rows(shooting, controls, shooting.controls());
  check_rows(shooting, excess, shooting.controls());
  if (rhs) check_rows(shooting, *rhs, shooting.plan().size);
  if (whole) check_rows(shooting, *whole, shooting.plan().size);
  double *left = excess.mutable_data(), *solution = whole ? whole->mutable_data() : nullptr;
  const WithoutGil release;
  shooting.run(rhs ? rhs->data() : nullptr, controls.data(), left, solution, adds, check_signals);
}

Output shooting_response(Shooting& shooting, const Input& controls) {
  check_rows(shooting, controls, shooting.controls());
  const auto norms = without_gil([&] { return shooting.response(controls.data(), check_signals); });
  return Output(norms.size(), norms.data());
}

const Topic marching_topic("marching", [](py::module_& m) {
  m.attr("KERNEL_ERROR") = kShootingKernelError;
  py::register_exception<std::length_error>(m, "TooLarge", PyExc_MemoryError);
  py::class_<MarchEquations>(m, "Equations").def(py::init(&make_equations));
  m.def("march", &march_on_mesh, "equations"_a, "kernels"_a, "variables"_a.noconvert(), "data"_a,
        "roots"_a, "tolerance"_a, "persistent"_a, "follow"_a, "progress"_a, "strided"_a = true);
  const auto copied = [](const std::vector<double>& values) {
    return Output(values.size(), values.data());
  };
  py::class_<Trajectory>(m, "Trajectory")
      .def(py::init())
      .def_property_readonly("widths", [=](const Trajectory& own) { return copied(own.widths); })
      .def_property_readonly("values", [=](const Trajectory& own) { return copied(own.values); })
      .def_readonly("refused_width", &Trajectory::refused_width)
      .def_readonly("iterations", &Trajectory::iterations);
  m.def("march_adaptively", &march_to_tolerance, "equations"_a, "trajectory"_a, "kernels"_a,
        "nodes"_a, "weights"_a, "to_nodes"_a, "segments"_a, "kinks"_a, "data"_a, "switches"_a,
        "constants"_a, "start"_a, "watched"_a, "tolerance"_a, "narrowest"_a, "most_cells"_a,
        "progress"_a);
  py::class_<ShootingPlan, std::shared_ptr<ShootingPlan>>(m, "ShootingPlan")
      .def(py::init([](int size, int points, std::vector<int> equations, std::vector<int> unknowns,
                       const std::vector<std::tuple<int, int, bool>>& places, const Pairs& pivots,
                       const std::vector<int>& invertible, double most) {
        std::vector<BlockPlace> blocks;
        for (const auto& [row, col, full] : places) blocks.push_back({row, col, full});
        return std::make_shared<ShootingPlan>(size, points, equations, unknowns, blocks, pivots,
                                              invertible, most);
      }))
      .def_property_readonly("length",
                             [](const ShootingPlan& plan) { return plan.pattern->length(); });
  py::class_<Shooting>(m, "Shooting")
      .def(py::init(&make_shooting), "plan"_a, "roots"_a, "nodes"_a, "entries"_a, "couplings"_a,
           "spikes"_a, "tiled"_a = true)
      .def_property_readonly("singular", &Shooting::is_singular)
      .def_property_readonly("tiled", &Shooting::is_tiled)
      .def("run", &run_shooting, "rhs"_a, "controls"_a, "excess"_a.noconvert(),
           "whole"_a.noconvert() = py::none(), "adds"_a = false)
      .def("response", &shooting_response, "controls"_a);
});

}  // namespace
}  // namespace fracvar::bindings
