#include <algorithm>
#include <tuple>

#include "bindings/sources.hpp"
#include "machine/vectors.hpp"
#include "newton/point.hpp"

namespace fracvar::bindings {
namespace {

using namespace py::literals;

using ProgramPtr = std::shared_ptr<Program>;
using ScalePtr = std::shared_ptr<Scale>;

const double* sized(const Input& x, std::size_t size) {
  require(std::size_t(x.size()) == size, "a vector does not fit the program's rows");
  return x.data();
}

Vector copied(const Input& x, std::size_t size) {
  const Vector vector = new_vector(size);
  add_scaled(nullptr, 1, sized(x, size), vector->data(), size, check_signals);
  return vector;
}

py::object shown(const Vector& vector) {
  return vector ? py::object(view_of(vector->data(), vector->size(), vector)) : py::none();
}

// For the vectors that points share.
py::object read_only(const Vector& vector) {
  py::object array = shown(vector);
  if (vector)
    py::detail::array_proxy(array.ptr())->flags &= ~py::detail::npy_api::NPY_ARRAY_WRITEABLE_;
  return array;
}

Output as_array(const Norms& norms) { return Output(norms.size(), norms.data()); }

const ScalePtr& fitting(const ScalePtr& scale, const Rows& rows) {
  require(scale && std::cmp_equal(scale->rows.size(), rows.count()), "the scale has other rows");
  return scale;
}

ProgramPtr with_data(std::shared_ptr<const Structure> structure, const py::list& data) {
  auto sources = std::make_shared<Sources>(data, structure->rows.nodes());
  const auto owner = kept(py::capsule(
      new auto(sources), [](void* held) { delete static_cast<std::shared_ptr<Sources>*>(held); }));
  return std::make_shared<Program>(std::move(structure), sources->rows, owner);
}

ProgramPtr make_program(const py::object& density, const std::array<int, 4>& counts,
                        const Input& weights,
                        const std::vector<std::tuple<int, double, bool>>& given,
                        const std::array<std::shared_ptr<Links>, 3>& links,
                        std::vector<std::pair<NodeIndex, int>> held, int link_rows,
                        const py::list& data) {
  const std::shared_ptr<Links>&whole = links[0], &plain = links[1], &penalty = links[2];
  require(bool(whole), "a program needs links, even if they couple nothing");
  const auto tape = [&](const char* name) {
    return density.attr(name).cast<std::shared_ptr<FormulaTape>>();
  };
  const auto alone = [&](const std::shared_ptr<Links>& part) -> std::shared_ptr<LocalMatrix> {
    require(!part || (part->size == whole->size && part->nodes == whole->nodes),
            "the links have different shapes");
    return part ? part->matrix({}, {}) : nullptr;
  };
  std::vector<RowBound> bounds;
  for (const auto& [row, sign, soft] : given) bounds.push_back({row, sign, soft});
  auto structure = std::make_shared<const Structure>(Structure{
      tape("first"), tape("cost"), tape("second"),
      density.attr("places").cast<std::vector<std::pair<int, int>>>(), counts,
      Rows(whole->nodes, counts[0] + counts[1], counts[2] + counts[3], as_vector(weights), bounds),
      whole, alone(plain), alone(penalty), std::move(held), link_rows});
  structure->check();
  return with_data(std::move(structure), data);
}

void bind_program(py::module_& m) {
  py::class_<Scale, ScalePtr>(m, "Scale")
      .def(py::init([](const Input& rows, double cost, const Input& units) {
        require(units.size() == rows.size(), "the scale needs a unit for each row");
        return std::make_shared<Scale>(Scale{as_vector(rows), cost, as_vector(units)});
      }));
  py::class_<Program, ProgramPtr>(m, "Program")
      .def(py::init(&make_program), "density"_a, "counts"_a, "weights"_a, "bounds"_a, "links"_a,
           "held"_a, "link_rows"_a, "data"_a)
      .def("with_data", [](const Program& program,
                           const py::list& data) { return with_data(program.structure(), data); })
      .def("with_springs",
           [](const Program& program, const std::vector<std::tuple<int, double, double>>& given) {
             std::vector<Spring> springs;
             for (const auto& [row, stiffness, rest] : given)
               springs.push_back({row, stiffness, rest});
             return std::make_shared<Program>(program.with_springs(std::move(springs)));
           })
      .def("products",
           [](const Program& program, const Input& x, const Input& y) {
             const Rows& rows = program.rows();
             Norms found(rows.count());
             const double *left = sized(x, rows.size()), *right = sized(y, rows.size());
             without_gil([&] { rows.products(left, right, found.data(), check_signals); });
             return as_array(found);
           })
      .def("cost",
           [](const Program& program, const Input& z) {
             const double* at = sized(z, program.rows().size());
             return without_gil([&] { return program.cost(at, check_signals); });
           })
      .def("evaluate",
           [](const Program& program, const Input& z, double weight) {
             const double* at = sized(z, program.rows().size());
             const Vector gradient = new_vector(z.size());
             const double cost = without_gil(
                 [&] { return program.evaluate(at, weight, gradient->data(), check_signals); });
             return std::pair(cost, shown(gradient));
           })
      .def(
          "system",
          [](const ProgramPtr& program, const ScalePtr& scale, const Input& z, double weight,
             const Input& curvatures, double shift, double regular, bool elastic) {
            const Rows& rows = program->rows();
            const double* at = sized(z, rows.size());
            const Vector added = copied(curvatures, rows.slacks());
            fitting(scale, rows);
            const WithoutGil release;
            return std::make_shared<NewtonSystem>(program, scale,
                                                  program->hessian(at, weight, check_signals),
                                                  added, shift, regular, check_signals, elastic);
          },
          "scale"_a, "z"_a, "weight"_a, "curvatures"_a, "shift"_a, "regularization"_a,
          "elastic"_a = false);
}

void bind_system(py::module_& m) {
  py::class_<NewtonSystem, std::shared_ptr<NewtonSystem>>(m, "NewtonSystem")
      .def_property_readonly("singular", &NewtonSystem::singular)
      .def_property_readonly("excess", &NewtonSystem::excess)
      .def_property_readonly("error", &NewtonSystem::error)
      .def_property_readonly("finite",
                             [](const NewtonSystem& system) {
                               return std::ranges::all_of(system.hessian(), [&](const Entry& e) {
                                 return std::isfinite(system.program().mean(e));
                               });
                             })
      .def("precondition",
           [](const NewtonSystem& system, const Input& rhs) {
             const double* given = sized(rhs, system.program().rows().size());
             const Vector x = new_vector(rhs.size());
             without_gil([&] { system.precondition(given, x->data(), check_signals); });
             return shown(x);
           })
      .def(
          "solve",
          [](NewtonSystem& system, const Input& rhs, double tolerance, bool any_inertia,
             double negligible) {
            const double* given = sized(rhs, system.program().rows().size());
            const Vector x = new_vector(rhs.size());
            const bool solved = without_gil([&] {
              return !system.singular() && system.solve(given, x->data(), tolerance, any_inertia,
                                                        check_signals, negligible);
            });
            return shown(solved ? x : nullptr);
          },
          "rhs"_a, "tolerance"_a, "any_inertia"_a = false, "negligible"_a = 0.0);
}

// A step, with the first trial point if that was asked for.
struct TriedStep : Step {
  std::optional<Point> trial = std::nullopt;
};

TriedStep newton(const Point& point, double shift, double regularization, double accuracy,
                 double negligible, double keep, double centred_below, double full_below,
                 std::shared_ptr<NewtonSystem> system) {
  require(!system || system->program().structure() == point.program->structure(),
          "the system is of another program");
  const WithoutGil release;
  if (!system) system = point.system(shift, regularization, check_signals);
  TriedStep step{Step::newton(point, std::move(system), accuracy, negligible, keep, check_signals)};
  if (step.direction && step.size < centred_below) {
    step.trial = step.centred(check_signals);
  } else if (step.direction && step.size < full_below && step.longest == 1) {
    step.trial = step.along(1, 0, check_signals);
  }
  return step;
}

void bind_point(py::module_& m) {
  py::class_<Point>(m, "Point")
      .def(py::init([](const ProgramPtr& program, const ScalePtr& scale, double weight, double mu,
                       const Input& z, const Input& slacks, const Input& duals) {
             const Rows& rows = program->rows();
             Point point{program,
                         fitting(scale, rows),
                         weight,
                         mu * scale->cost,
                         copied(z, rows.size()),
                         copied(slacks, rows.slacks()),
                         copied(duals, rows.slacks())};
             without_gil([&] { point.evaluate(check_signals); });
             return point;
           }),
           "program"_a.none(false), "scale"_a.none(false), "weight"_a, "mu"_a, "z"_a, "slacks"_a,
           "duals"_a)
      .def("at_mu",
           [](Point point, double mu, const ScalePtr& scale) {
             point.scale = fitting(scale, point.rows()), point.mu = mu * scale->cost;
             return point;
           })
      .def_readonly("cost", &Point::cost)
      .def_readonly("weight", &Point::weight)
      .def_property_readonly("mu", [](const Point& p) { return p.mu / p.scale->cost; })
      .def_property_readonly("z", [](const Point& p) { return read_only(p.z); })
      .def_property_readonly("slacks", [](const Point& p) { return read_only(p.slacks); })
      .def_property_readonly("duals", [](const Point& p) { return read_only(p.duals); })
      .def_property_readonly("gradient", [](const Point& p) { return read_only(p.gradient); })
      .def_property_readonly("sizes", [](const Point& p) { return as_array(p.sizes); })
      .def_property_readonly("finite", &Point::finite)
      .def_property_readonly("violation", &Point::violation)
      .def_property_readonly("error", &Point::error)
      .def_property_readonly("merit", &Point::merit)
      .def_property_readonly("largest", &Point::largest)
      .def("keeps_curvatures", &Point::keeps_curvatures)
      .def("descent", [](const Point& p) { return shown(p.descent(check_signals)); })
      .def("forces",
           [](const Point& p) {
             const Vector forces = new_vector(p.rows().size());
             std::fill_n(forces->data(), forces->size(), 0.0);
             p.rows().add_forces(forces->data(), p.slacks->data(), p.mu);
             return shown(forces);
           })
      .def("system",
           [](const Point& p, double shift, double regularization) {
             return without_gil([&] { return p.system(shift, regularization, check_signals); });
           })
      .def("step",
           [](const Point& p, const Input& direction, double keep) {
             return TriedStep{Step(p, copied(direction, p.rows().size()), keep, check_signals)};
           })
      .def("newton", &newton);
  py::class_<TriedStep>(m, "Step")
      .def_readonly("system", &TriedStep::system)
      .def_readonly("size", &TriedStep::size)
      .def_readonly("longest", &TriedStep::longest)
      .def_property_readonly("trial", [](const TriedStep& step) { return step.trial; })
      .def_property_readonly("found", [](const TriedStep& step) { return bool(step.direction); })
      .def_property_readonly("direction",
                             [](const TriedStep& step) { return read_only(step.direction); })
      .def("slope",
           [](const TriedStep& step) {
             require(bool(step.direction), "the step has no direction");
             return without_gil([&] { return step.slope(check_signals); });
           })
      .def("distance",
           [](const TriedStep& step, const Input& sizes) {
             const double* given = sized(sizes, step.norms.size());
             double square = 0;
             for (double norm : step.norms) square += std::pow(norm / *given++, 2);
             return std::sqrt(square);
           })
      .def(
          "along",
          [](const TriedStep& step, double length, double most_cut) {
            require(bool(step.direction), "the step has no direction");
            return without_gil([&] { return step.along(length, most_cut, check_signals); });
          },
          "length"_a, "most_cut"_a = HUGE_VAL);
}

const Topic newton_topic("newton", [](py::module_& m) {
  bind_program(m);
  bind_system(m);
  bind_point(m);
});

}  // namespace
}  // namespace fracvar::bindings
