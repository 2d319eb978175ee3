// The compiled core as a Python module with one function, which runs a kernel by its name.
#include <Python.h>

#include <string_view>

#include "assignment/core/assign.hpp"
#include "assignment/core/blocks.hpp"
#include "assignment/core/full_rank.hpp"
#include "assignment/core/grouping.hpp"
#include "costs/core/cost_passes.hpp"
#include "gaussians/core/quadratics.hpp"
#include "log_plans/core/unrolled.hpp"
#include "low_rank/core/solve.hpp"
#include "sinkhorn/core/fine_scale.hpp"
#include "sinkhorn/core/step.hpp"

namespace torch_lot {
namespace {

struct NamedKernel {
  std::string_view name;
  void (*run)(Call&);
};

// clang-format off
#define KERNEL(name) NamedKernel{#name, name}
constexpr NamedKernel KERNELS[] = {
    KERNEL(add_slopes), KERNEL(assign), KERNEL(centre), KERNEL(distance_cost), KERNEL(entries), KERNEL(exact_shares),
    KERNEL(fine_scale), KERNEL(group_points), KERNEL(lloyd), KERNEL(log_plan), KERNEL(log_plan_gradients),
    KERNEL(moments), KERNEL(product), KERNEL(quadratic_forms), KERNEL(row_means), KERNEL(second_moments),
    KERNEL(sinkhorn_anneal), KERNEL(sinkhorn_step), KERNEL(softmax), KERNEL(solve_blocks),
    KERNEL(solve_low_rank), KERNEL(subsample)};
// clang-format on

PyObject* run(PyObject*, PyObject* positional) {
  const char* name;
  Py_ssize_t threads;
  PyObject *arguments, *exporter, *importer, *report;
  if (!PyArg_ParseTuple(positional, "sO!OOOn", &name, &PyDict_Type, &arguments, &exporter, &importer, &report,
                        &threads))
    return nullptr;
  const auto kernel =
      std::find_if(std::begin(KERNELS), std::end(KERNELS), [&](auto each) { return each.name == name; });
  if (kernel == std::end(KERNELS)) return PyErr_Format(PyExc_ValueError, "the compiled core has no kernel %s", name);
  try {
    Call call(arguments, exporter, importer, report, std::max<Index>(threads, 1));
    kernel->run(call);
    if (!PyErr_Occurred()) return call.results.release();
  } catch (const Raised&) {
  } catch (const Interrupted&) {
  } catch (const std::bad_alloc&) {
    if (!PyErr_Occurred()) PyErr_NoMemory();
  } catch (const std::exception& error) {
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, error.what());
  }
  return nullptr;
}

// How many of the baseline, AVX2 and AVX-512, in that order, this processor runs.
int instruction_sets() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")
             ? 3
             : 2;
#else
  return 1;
#endif
}

PyMethodDef METHODS[] = {
    {"run", run, METH_VARARGS, "run(kernel, arguments, exporter, importer, report, threads): the results by name."},
    {nullptr, nullptr, 0, nullptr},
};

#define TORCH_LOT_QUOTED(name) #name
#define TORCH_LOT_TEXT(name) TORCH_LOT_QUOTED(name)
#define TORCH_LOT_JOINED(first, second) first##second
#define TORCH_LOT_INIT(name) TORCH_LOT_JOINED(PyInit_, name)

PyModuleDef MODULE = {
    PyModuleDef_HEAD_INIT, TORCH_LOT_TEXT(TORCH_LOT_MODULE), nullptr, -1, METHODS, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC TORCH_LOT_INIT(TORCH_LOT_MODULE)() {
  find_threads();
  PyObject* module = PyModule_Create(&MODULE);
  if (module && (PyModule_AddIntConstant(module, "instruction_sets", instruction_sets()) < 0 ||
                 PyModule_AddStringConstant(module, "fingerprint", TORCH_LOT_TEXT(TORCH_LOT_FINGERPRINT)) < 0)) {
    Py_CLEAR(module);
  }
  return module;
}

}  // namespace torch_lot
