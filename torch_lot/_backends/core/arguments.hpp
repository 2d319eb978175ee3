// A kernel's arguments, by name. Each array's size is checked against what the kernel will read.
#pragma once

#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "simd.hpp"

namespace torch_lot {

// An array of `size` numbers for each batch item. Two sides stack in front of the batch.
template <class T>
struct Items {
  T* data;
  Index size, batch;

  T* operator[](Index item) const { return data ? data + item * size : nullptr; }
  T* operator()(Index side, Index item) const { return (*this)[side * batch + item]; }
};

// One number for each batch item, or one for all.
template <class T>
struct PerItem {
  const T* data;
  T common;

  T operator[](Index item) const { return data ? data[item] : common; }
};

class Arguments {
 public:
  // Tells most names apart in one comparison.
  static constexpr std::uint64_t key_of(std::string_view name) {
    std::uint64_t key = 0;
    for (char letter : name) key = (key << 5 | key >> 59) ^ std::uint64_t(letter);
    return key;
  }

  struct Entry {
    std::string_view name;
    std::uint64_t key = key_of(name);
    double number = 0;
    void* data = nullptr;
    Index bytes = 0;
  };

  // The first entry of a name counts.
  std::vector<Entry> entries;
  Index batch = 0;

  double number(std::string_view name) const { return find(name).number; }
  Real real(std::string_view name) const { return Real(number(name)); }
  Index integer(std::string_view name) const { return Index(number(name)); }
  bool flag(std::string_view name) const { return number(name) != 0; }

  // Its pointers are null if the argument is None.
  template <class T = const Real>
  Items<T> optional(std::string_view name, Index size, Index sides = 1) const {
    const Entry& entry = find(name);
    const Index wanted = sides * batch * size * Index(sizeof(T));
    if (entry.data && entry.bytes != wanted) fail(name, "has the wrong size or type");
    return {static_cast<T*>(entry.data), size, batch};
  }

  template <class T = const Real>
  Items<T> in(std::string_view name, Index size, Index sides = 1) const {
    const Items<T> items = optional<T>(name, size, sides);
    if (!items.data) fail(name, "has no memory");
    return items;
  }

  template <class T = Real>
  PerItem<T> per_item(std::string_view name) const {
    return {optional<const T>(name, 1).data, T(number(name))};
  }

  Items<Real> out(std::string_view name, Index size, Index sides = 1) const { return in<Real>(name, size, sides); }

 private:
  [[noreturn]] static void fail(std::string_view name, const char* fault) {
    throw std::invalid_argument("the compiled core's argument " + std::string(name) + " " + fault);
  }

  const Entry& find(std::string_view name) const {
    const std::uint64_t key = key_of(name);
    for (const Entry& entry : entries) {
      if (entry.key == key && entry.name == name) return entry;
    }
    fail(name, "is missing");
  }
};

}  // namespace torch_lot
