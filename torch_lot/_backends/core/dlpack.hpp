// Tensors cross to and from torch as DLPack capsules, whose layout is a stable standard. No torch header is needed.
#pragma once

#include <Python.h>

#include "storage.hpp"

namespace torch_lot::dlpack {

constexpr const char* CAPSULE = "dltensor";
constexpr std::int32_t HOST = 1;

struct Type {
  enum Code : std::uint8_t { INTEGER = 0, FLOAT = 2, BOOL = 6 };

  template <class T>
  static constexpr Type of() {
    return {std::is_same_v<T, bool> ? BOOL : std::is_integral_v<T> ? INTEGER : FLOAT, 8 * sizeof(T), 1};
  }
  bool operator==(Type other) const { return code == other.code && bits == other.bits && lanes == other.lanes; }

  std::uint8_t code, bits;
  std::uint16_t lanes;
};

struct Tensor {
  void* data;
  std::int32_t device_type, device_index, ndim;
  Type type;
  std::int64_t *shape, *strides;
  std::uint64_t byte_offset;
  void* owner;
  void (*release)(Tensor*);

  // Whether it has no gaps. If `is_transposed`, with its last two dimensions swapped.
  bool is_dense(bool is_transposed) const {
    std::int64_t expected = 1;
    for (std::int32_t k = ndim - 1; k >= 0; --k) {
      const std::int32_t dim = is_transposed && k >= ndim - 2 ? 2 * ndim - 3 - k : k;
      if (shape[dim] > 1 && strides[dim] != expected) return false;
      expected *= shape[dim];
    }
    return true;
  }
};

// A capsule with a new tensor that `is_dense`, and its memory, which is not initialised.
inline std::pair<PyObject*, void*> allocate(std::vector<std::int64_t> sizes, Type type, bool is_transposed) {
  struct Owner {
    Tensor tensor;
    std::vector<std::int64_t> shape, strides;
    Buffer memory;
  };
  const std::size_t ndim = sizes.size();
  std::unique_ptr<Owner> owner(new Owner{{}, std::move(sizes), std::vector<std::int64_t>(ndim), Buffer()});
  std::int64_t count = 1;
  for (std::size_t k = ndim; k-- > 0;) {
    const std::size_t dim = is_transposed && k + 2 >= ndim ? 2 * ndim - 3 - k : k;
    owner->strides[dim] = count;
    count *= owner->shape[dim];
  }
  owner->memory = Buffer(count * (type.bits / 8) / Index(sizeof(Real)) + 1);
  const auto release = [](Tensor* self) { delete static_cast<Owner*>(self->owner); };
  owner->tensor = {
      owner->memory.data(), HOST,   0, std::int32_t(ndim), type, owner->shape.data(), owner->strides.data(), 0,
      owner.get(),          release};
  PyObject* capsule = PyCapsule_New(&owner->tensor, CAPSULE, [](PyObject* self) {
    if (!PyCapsule_IsValid(self, CAPSULE)) return;  // torch has renamed it, and owns the memory
    Tensor* tensor = static_cast<Tensor*>(PyCapsule_GetPointer(self, CAPSULE));
    tensor->release(tensor);
  });
  return {capsule, capsule ? owner.release()->memory.data() : nullptr};
}

}  // namespace torch_lot::dlpack
