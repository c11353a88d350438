#include <utility>
#include <vector>

#include "bindings/common.hpp"

namespace fracvar::bindings {
namespace {

auto& topics() {
  static std::vector<std::pair<const char*, void (*)(py::module_&)>> registered;
  return registered;
}

}  // namespace

Topic::Topic(const char* name, void (*bind)(py::module_&)) { topics().emplace_back(name, bind); }

PYBIND11_MODULE(_core, core) {
  for (const auto& [name, bind] : topics()) {
    auto submodule = core.def_submodule(name);
    bind(submodule);
  }
}

}  // namespace fracvar::bindings
