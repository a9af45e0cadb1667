// The kinds of field that a control frame can have. A frame lists its fields once, and that list is
// run with one of these three classes: to read it, to write it, or to size it.
#pragma once

#include <algorithm>
#include <string>
#include <variant>

#include "tunnel/base/address.h"
#include "tunnel/policy/policy.h"

namespace fectun::wire {

using FlowId = uint32_t;
// Names a flow's headers as the receiver sees them, which a NAT may hide from the sender.
using ProofId = uint32_t;
// A flow's headers on the sender's word alone, for a peer with no direct path.
struct ClaimedHeaders {
  FlowKey key;
  FlowKey inside;  // before the sender's NAT

  bool operator==(const ClaimedHeaders&) const = default;
};

// Tells the receiver which headers to deliver a flow with.
using FlowName = std::variant<ProofId, ClaimedHeaders>;

class FieldReader {
 public:
  explicit FieldReader(Reader& in) : in_(in) {}

  // An integer, an enum or a duration.
  template <typename Value>
  void fixed(size_t bytes, Value& value) {
    value = static_cast<Value>(in_.number(bytes));
  }
  template <typename Value>
  void varint(Value& value) {
    value = static_cast<Value>(in_.varint());
  }
  void flow(FlowId& id) {
    id = in_.varint();
    if (id >= kMaxFlowIds) in_.fail();
  }
  // Whether a last field is there. A writer leaves it out unless it is needed.
  bool has_more(bool /*is_needed*/) const { return !in_.empty(); }
  void device(std::string& name) {
    const Bytes bytes = in_.take(in_.u8());
    name.assign(bytes.begin(), bytes.end());
    if (name.size() > kMaxDeviceName) in_.fail();
  }
  void name(FlowName& name) {
    const size_t address_size = in_.u8();
    if (address_size == 0) return varint(name.emplace<ProofId>());
    const auto read_end = [&] {
      const Endpoint end{Address::from_bytes(in_.take(address_size == 4 ? 4 : 16)), in_.u16()};
      if (end.address.bytes().size() != address_size) in_.fail();
      return end;
    };
    const FlowKey key{read_end(), read_end()};
    name = ClaimedHeaders{key, {read_end(), key.destination}};
  }

 private:
  Reader& in_;
};

class FieldWriter {
 public:
  explicit FieldWriter(Writer& out) : out_(out) {}

  void fixed(size_t bytes, auto value) { out_.number(bytes, bits_of(value)); }
  void varint(auto value) { out_.varint(static_cast<uint32_t>(bits_of(value))); }
  void flow(FlowId id) { out_.varint(id); }
  static bool has_more(bool is_needed) { return is_needed; }
  void device(const std::string& name) {
    out_.u8(name.size());
    std::ranges::copy(name, out_.reserve(name.size()).begin());
  }
  void name(const FlowName& name) {
    const auto* claim = std::get_if<ClaimedHeaders>(&name);
    out_.u8(claim != nullptr ? claim->key.source.address.bytes().size() : 0);
    if (claim == nullptr) return varint(std::get<ProofId>(name));
    for (const Endpoint& end : {claim->key.source, claim->key.destination, claim->inside.source}) {
      out_.bytes(end.address.bytes());
      out_.u16(end.port);
    }
  }

 private:
  static uint64_t bits_of(auto value) {
    if constexpr (requires { value.count(); }) {
      return value.count();
    } else {
      return static_cast<uint64_t>(value);
    }
  }

  Writer& out_;
};

// The most that the fields can take.
struct FieldSizer {
  void fixed(size_t bytes, auto /*value*/) { size += bytes; }
  void varint(auto /*value*/) { size += 5; }
  void flow(FlowId /*id*/) { size += 3; }
  static bool has_more(bool /*is_needed*/) { return true; }
  void device(const std::string& name) { size += 1 + name.size(); }
  void name(const FlowName& name) { size += 1 + (name.index() == 0 ? 5 : 3 * (16 + 2)); }

  size_t size = 0;
};

}  // namespace fectun::wire
