// The compiled core as a Python module with two functions. It needs no torch header: tensors come as pointers.
#include <Python.h>

#include "atoms.hpp"
#include "blocks.hpp"
#include "cost_passes.hpp"
#include "exact.hpp"
#include "factor.hpp"
#include "fine_scale.hpp"
#include "grouping.hpp"
#include "lloyd.hpp"
#include "moments.hpp"
#include "quadratics.hpp"
#include "sinkhorn.hpp"
#include "start.hpp"
#include "walk.hpp"

namespace torch_lot {
namespace {

struct NamedKernel {
  std::string_view name;
  void (*run)(const Arguments&, const Team&);
};

constexpr NamedKernel KERNELS[] = {
    {"add_slopes", add_slopes},
    {"advance", advance},
    {"assess", assess},
    {"atom_radius", atom_radius},
    {"attempt", attempt},
    {"centre", centre},
    {"distance_cost", distance_cost},
    {"entries", entries},
    {"exact_shares", exact_shares},
    {"factored_spread", factored_spread},
    {"fine_scale", fine_scale},
    {"group_points", group_points},
    {"keep", keep},
    {"lloyd", lloyd},
    {"moments", moments},
    {"paired_clusters", paired_clusters},
    {"product", product},
    {"quadratic_forms", quadratic_forms},
    {"row_means", row_means},
    {"second_moments", second_moments},
    {"softmax", softmax},
    {"solve_blocks", solve_blocks},
    {"spread", spread},
    {"subsample", subsample},
    {"summarise", summarise},
    {"sweeps", sweeps},
    {"tally", tally},
};

// Python has set an exception.
struct Raised {};

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Owned = std::unique_ptr<PyObject, Release>;

Owned owned(PyObject* object) {
  if (!object) throw Raised();
  return Owned(object);
}

PyObject *is_cpu_name, *contiguous_name, *data_ptr_name, *nbytes_name;

// A number, None, or a tensor. `tensors` keeps the contiguous copies alive.
Arguments::Entry read_entry(PyObject* key, PyObject* value, std::vector<Owned>& tensors) {
  Py_ssize_t length = 0;
  const char* name = PyUnicode_AsUTF8AndSize(key, &length);
  if (!name) throw Raised();
  Arguments::Entry entry{{name, std::size_t(length)}};
  if (PyLong_Check(value) || PyFloat_CheckExact(value)) {
    entry.number = PyFloat_AsDouble(value);
  } else if (value != Py_None) {
    if (owned(PyObject_GetAttr(value, is_cpu_name)).get() != Py_True) {
      throw std::invalid_argument("the compiled core's argument " + std::string(entry.name) + " is not in host memory");
    }
    PyObject* tensor = tensors.emplace_back(owned(PyObject_CallMethodObjArgs(value, contiguous_name, nullptr))).get();
    entry.data = PyLong_AsVoidPtr(owned(PyObject_CallMethodObjArgs(tensor, data_ptr_name, nullptr)).get());
    entry.bytes = PyLong_AsSsize_t(owned(PyObject_GetAttr(tensor, nbytes_name)).get());
  }
  if (PyErr_Occurred()) throw Raised();
  return entry;
}

// Other Python threads run within this scope.
class WithoutGil {
 public:
  ~WithoutGil() { PyEval_RestoreThread(state_); }

  // Lets Python handle signals, and calls `report`, unless it is None. Returns false if either raised.
  bool poll(PyObject* report, Index iterations) {
    PyEval_RestoreThread(state_);
    if (PyErr_CheckSignals() == 0 && report != Py_None) Py_XDECREF(PyObject_CallFunction(report, "n", iterations));
    const bool goes_on = !PyErr_Occurred();
    state_ = PyEval_SaveThread();
    return goes_on;
  }

 private:
  PyThreadState* state_ = PyEval_SaveThread();
};

// Arguments that have been read, with the Python objects that own their memory.
struct Bound {
  explicit Bound(PyObject* named) {
    entries.reserve(std::size_t(PyDict_Size(named)));
    owners.push_back(owned(PyDict_Keys(named)));
    PyObject *key, *value;
    for (Py_ssize_t place = 0; PyDict_Next(named, &place, &key, &value);)
      entries.push_back(read_entry(key, value, owners));
  }

  static Bound* from(PyObject* capsule) { return static_cast<Bound*>(PyCapsule_GetPointer(capsule, NAME)); }

  static constexpr const char* NAME = "torch_lot.arguments";
  std::vector<Owned> owners;
  std::vector<Arguments::Entry> entries;
};

// Calls `body`, and turns what it throws into a Python exception.
template <class Body>
PyObject* guarded(const Body& body) {
  try {
    return body();
  } catch (const Raised&) {
  } catch (const Interrupted&) {
  } catch (const std::bad_alloc&) {
    if (!PyErr_Occurred()) PyErr_NoMemory();
  } catch (const std::exception& error) {
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_RuntimeError, error.what());
  }
  return nullptr;
}

PyObject* bind(PyObject*, PyObject* positional) {
  PyObject* named;
  if (!PyArg_ParseTuple(positional, "O!", &PyDict_Type, &named)) return nullptr;
  return guarded([&] {
    auto bound = std::make_unique<Bound>(named);
    Owned capsule = owned(PyCapsule_New(bound.get(), Bound::NAME, [](PyObject* self) { delete Bound::from(self); }));
    (void)bound.release();
    return capsule.release();
  });
}

PyObject* run(PyObject*, PyObject* positional) {
  const char* name;
  Py_ssize_t batch, threads;
  PyObject *named, *shared, *report;
  if (!PyArg_ParseTuple(positional, "snnO!OO", &name, &batch, &threads, &PyDict_Type, &named, &shared, &report))
    return nullptr;
  return guarded([&]() -> PyObject* {
    const auto kernel =
        std::find_if(std::begin(KERNELS), std::end(KERNELS), [&](auto each) { return each.name == name; });
    if (kernel == std::end(KERNELS))
      throw std::invalid_argument("the compiled core has no kernel " + std::string(name));
    Bound own(named);
    Arguments args{std::move(own.entries), batch};
    if (shared != Py_None) {
      const Bound* bound = Bound::from(shared);
      if (!bound) throw Raised();
      args.entries.insert(args.entries.end(), bound->entries.begin(), bound->entries.end());
    }
    if (batch > 0) {
      WithoutGil released;
      [[maybe_unused]] FlushDenormals flush;
      Watch watch([&](Index iterations) { return released.poll(report, iterations); });
      kernel->run(args, Team(std::max<Index>(threads, 1), watch));
    }
    return PyErr_Occurred() ? nullptr : Py_BuildValue("");
  });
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
    {"bind", bind, METH_VARARGS, "bind(arguments): read arguments once, for many calls."},
    {"run", run, METH_VARARGS,
     "run(kernel, batch, threads, arguments, bound, report): results go to arrays among them."},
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
  TorchThreads::find();
  is_cpu_name = PyUnicode_InternFromString("is_cpu");
  contiguous_name = PyUnicode_InternFromString("contiguous");
  data_ptr_name = PyUnicode_InternFromString("data_ptr");
  nbytes_name = PyUnicode_InternFromString("nbytes");
  PyObject* module = PyErr_Occurred() ? nullptr : PyModule_Create(&MODULE);
  if (module && (PyModule_AddIntConstant(module, "instruction_sets", instruction_sets()) < 0 ||
                 PyModule_AddStringConstant(module, "fingerprint", TORCH_LOT_TEXT(TORCH_LOT_FINGERPRINT)) < 0)) {
    Py_CLEAR(module);
  }
  return module;
}

}  // namespace torch_lot
