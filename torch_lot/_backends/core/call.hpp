// The one way into a kernel and out of it. A kernel states each array's type and shape, and gets memory only if the
// tensor has them. It allocates its own results.
#pragma once

#include <stdexcept>
#include <string>

#include "constants.hpp"
#include "dlpack.hpp"
#include "team.hpp"

namespace torch_lot {

// Python has set an exception.
struct Raised {};

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Owned = std::unique_ptr<PyObject, Release>;

inline Owned owned(PyObject* object) { return object ? Owned(object) : throw Raised(); }
inline Owned shared(PyObject* object) { return Py_INCREF(object), Owned(object); }

// An array of `size` numbers for each batch item. `data` is null for an argument that is None.
template <class T>
struct Items {
  T* data = nullptr;
  Index size = 0, batch = 0, sides = 1;

  T* operator[](Index item) const { return data ? data + item * size : nullptr; }
  T* operator()(Index side, Index item) const { return (*this)[side * batch + item]; }
  operator Items<const T>() const { return {data, size, batch, sides}; }
};

// One number for each batch item, or one for all.
template <class T>
struct PerItem {
  const T* data;
  T common;

  T operator[](Index item) const { return data ? data[item] : common; }
};

// The dimensions that follow the batch.
using Dims = std::initializer_list<Index>;
// BOTH_SIDES has a dimension of 2 in front of the batch. TRANSPOSED is stored with its last two dimensions swapped.
enum Layout { PLAIN, BOTH_SIDES, TRANSPOSED };

class Call {
 public:
  // A keyword argument, or a field or an item of one.
  class Argument;

  // `exporter` and `importer` turn a tensor into a DLPack capsule and back. `report` is told the iterations so far.
  Call(PyObject* arguments, PyObject* exporter, PyObject* importer, PyObject* report, Index threads)
      : arguments_(arguments), exporter_(exporter), importer_(importer), report_(report), threads_(threads) {}

  Argument operator[](const char* name);
  // The batch is the shape of `array` without its last `trailing` dimensions.
  void batch_like(const Argument& array, Index trailing);

  template <class T = Real>
  Items<T> out(const char* name, Dims dims, Layout layout = PLAIN) {
    const auto made = dlpack::allocate(shape_of(dims, layout), dlpack::Type::of<T>(), layout == TRANSPOSED);
    give(name, owned(PyObject_CallFunctionObjArgs(importer_, owned(made.first).get(), nullptr)));
    return items<T>(made.second, dims, layout);
  }

  void give(const char* name, const Owned& result) {
    if (PyDict_SetItemString(results.get(), name, result.get()) < 0) throw Raised();
  }

  // Calls `task(team)` while other Python threads run. It may touch no argument.
  template <class Task>
  void work(const Task& task) const {
    struct WithoutGil {
      PyThreadState* state = PyEval_SaveThread();
      ~WithoutGil() { PyEval_RestoreThread(state); }
    } released;
    Watch watch([&](Index iterations) {
      const FloatMode unflushed(watch.callers_mode);
      PyEval_RestoreThread(released.state);
      if (PyErr_CheckSignals() == 0 && report_ != Py_None) Py_XDECREF(PyObject_CallFunction(report_, "n", iterations));
      const bool goes_on = !PyErr_Occurred();
      released.state = PyEval_SaveThread();
      return goes_on;
    });
    const FloatMode mode(FloatMode::flushing());
    task(Team(usable_threads(threads_), watch));
  }

  // The same, with `task(item, team)` for each batch item. A team can share `item_work` multiply-adds of one at a time.
  template <class Task>
  void each_item(Index item_work, const Task& task) const {
    work([&](const Team& everyone) { everyone.each_item(count(), item_work, task); });
  }

  Index count() const { return std::accumulate(batch.begin(), batch.end(), Index(1), std::multiplies<>()); }

  std::vector<std::int64_t> batch;
  // Each tensor that has been read, with its capsule. These keep the memory alive.
  std::vector<std::pair<Owned, Owned>> inputs;
  Owned results = owned(PyDict_New());

 private:
  std::vector<std::int64_t> shape_of(Dims dims, Layout layout) const {
    std::vector<std::int64_t> shape(layout == BOTH_SIDES, 2);
    for (std::int64_t size : batch) shape.push_back(size);
    for (Index size : dims) shape.push_back(size > 0 ? size : throw std::invalid_argument("an array would be empty"));
    return shape;
  }

  template <class T>
  Items<T> items(void* data, Dims dims, Layout layout) const {
    const Index size = std::accumulate(dims.begin(), dims.end(), Index(1), std::multiplies<>());
    return {static_cast<T*>(data), size, count(), layout == BOTH_SIDES ? 2 : 1};
  }

  PyObject *arguments_, *exporter_, *importer_, *report_;
  Index threads_;
};

class Call::Argument {
 public:
  Argument(Call& call, Owned value, const char* name) : object(std::move(value)), call_(call), name_(name) {}

  Argument operator[](const char* field) const {
    return {call_, owned(PyObject_GetAttrString(object.get(), field)), field};
  }
  Argument item(Index index) const { return {call_, owned(PySequence_GetItem(object.get(), index)), name_}; }

  bool is_given() const { return object.get() != Py_None; }
  bool is_number() const { return PyLong_Check(object.get()) || PyFloat_Check(object.get()); }
  double number() const { return is_number() ? PyFloat_AsDouble(object.get()) : (fail("must be a number"), 0); }
  Index integer() const { return Index(std::min(number(), 1e18)); }
  bool flag() const { return number() != 0; }

  // `dim` counts from the end, as -1 does.
  Index size(Index dim) const {
    const dlpack::Tensor& found = tensor();
    return found.ndim >= -dim ? found.shape[found.ndim + dim] : (fail("has too few dimensions"), 0);
  }

  // An array to read. One with other strides is copied.
  template <class T = Real>
  Items<const T> in(Dims dims, Layout layout = PLAIN) const {
    if (tensor().is_dense(layout == TRANSPOSED && tensor().ndim > 1)) return in_place<const T>(dims, layout);
    const auto turned = [&](const Argument& array) {
      return layout == TRANSPOSED ? array["mT"].object : shared(array.object.get());
    };
    const Argument copy(call_, owned(PyObject_CallMethod(turned(*this).get(), "contiguous", nullptr)), name_);
    return Argument(call_, turned(copy), name_).in_place<const T>(dims, layout);
  }

  template <class T = Real>
  Items<const T> optional(Dims dims, Layout layout = PLAIN) const {
    return is_given() ? in<T>(dims, layout) : Items<const T>();
  }

  // An array to change.
  template <class T = Real>
  Items<T> in_place(Dims dims, Layout layout = PLAIN) const {
    const dlpack::Tensor& found = tensor();
    const std::vector<std::int64_t> expected = call_.shape_of(dims, layout),
                                    shape(found.shape, found.shape + found.ndim);
    if (!(found.type == dlpack::Type::of<std::remove_const_t<T>>())) fail("has the wrong dtype");
    if (shape != expected) fail("must have shape " + text(expected) + ", got " + text(shape));
    if (!found.is_dense(layout == TRANSPOSED)) fail("must be contiguous");
    return call_.items<T>(static_cast<char*>(found.data) + found.byte_offset, dims, layout);
  }

  // An order of `count` rows, which all batch items share.
  const std::int64_t* permutation(Index count) const {
    const dlpack::Tensor& found = tensor();
    if (!(found.type == dlpack::Type::of<std::int64_t>()) || found.ndim != 1 || size(-1) != count ||
        !found.is_dense(false))
      fail("must be " + std::to_string(count) + " contiguous integers");
    const auto* rows = reinterpret_cast<const std::int64_t*>(static_cast<char*>(found.data) + found.byte_offset);
    if (std::any_of(rows, rows + count, [&](std::int64_t row) { return row < 0 || row >= count; }))
      fail("is out of range");
    return rows;
  }

  // A number, or a tensor whose shape is the batch and up to two 1s. None is 0.
  template <class T = Real>
  PerItem<T> per_item() const {
    if (!is_given() || is_number()) return {nullptr, is_given() ? T(number()) : T()};
    const Index ones = tensor().ndim - Index(call_.batch.size());
    return {(ones == 0 ? in<T>({}) : ones == 1 ? in<T>({1}) : in<T>({1, 1})).data, T()};
  }

  const dlpack::Tensor& tensor() const {
    auto known =
        std::find_if(call_.inputs.begin(), call_.inputs.end(), [&](auto& each) { return each.first == object; });
    if (known == call_.inputs.end()) {
      if (!is_given() || is_number()) fail("must be a tensor");
      if (owned(PyObject_CallMethod(object.get(), "is_neg", nullptr)).get() != Py_False) fail("has the negative bit");
      Owned capsule = owned(PyObject_CallFunctionObjArgs(call_.exporter_, object.get(), nullptr));
      known = call_.inputs.emplace(known, shared(object.get()), std::move(capsule));
    }
    const auto* found = static_cast<dlpack::Tensor*>(PyCapsule_GetPointer(known->second.get(), dlpack::CAPSULE));
    if (!found) throw Raised();
    if (found->device_type != dlpack::HOST || !found->data || (found->ndim && !found->strides))
      fail("is not in host memory");
    return *found;
  }

  [[noreturn]] void fail(const std::string& fault) const {
    throw std::invalid_argument(std::string("the compiled core's argument ") + name_ + " " + fault);
  }

  Owned object;

 private:
  static std::string text(const std::vector<std::int64_t>& shape) {
    std::string sizes;
    for (std::int64_t size : shape) sizes += (sizes.empty() ? "" : ", ") + std::to_string(size);
    return "(" + sizes + ")";
  }

  Call& call_;
  const char* name_;
};

using Argument = Call::Argument;

inline Argument Call::operator[](const char* name) {
  PyObject* value = PyDict_GetItemString(arguments_, name);
  if (!value) Argument(*this, nullptr, name).fail("is missing");
  return {*this, shared(value), name};
}

inline void Call::batch_like(const Argument& array, Index trailing) {
  array.size(-trailing);
  batch.assign(array.tensor().shape, array.tensor().shape + array.tensor().ndim - trailing);
}

// A share below exp of this is rounding error.
constexpr Real LEAST_LOG_SHARE = Real(IS_DOUBLE ? runtime::LEAST_LOG_SHARE_64 : runtime::LEAST_LOG_SHARE_32);

}  // namespace torch_lot
