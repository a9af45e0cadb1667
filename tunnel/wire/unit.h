// A unit is what the code protects: one packet, or one piece of it, with all that delivery needs.
#pragma once

#include <optional>

#include "estimator/time.h"
#include "tunnel/base/bytes.h"

namespace fectun::wire {

// The sender's clock in ticks, modulo 2^16.
using Stamp = uint16_t;

inline Stamp to_stamp(Time time) {
  return static_cast<Stamp>(time.time_since_epoch() / kTick);
}

struct Marks {
  uint8_t tos = 0;
  uint8_t ttl = 0;

  bool operator==(const Marks&) const = default;
};

struct Piece {
  uint8_t index = 0;
  uint16_t offset = 0;
  uint16_t total = 0;
};

inline constexpr uint8_t kHasMarks = 0x10;
inline constexpr uint8_t kIsPiece = 0x08;
inline constexpr size_t kUnitPrefixSize = 3;  // flags and stamp, which a data frame carries apart
inline constexpr size_t kMaxUnitHeadSize = kUnitPrefixSize + 2 + 5;

struct Unit {
  Stamp stamp = 0;
  std::optional<Marks> marks;  // where they differ from those that opened the flow
  std::optional<Piece> piece;
  Bytes payload;
};

// Everything but the payload.
inline void write_head(Writer& out, const Unit& unit) {
  out.u8((unit.marks ? kHasMarks : 0) | (unit.piece ? kIsPiece : 0));
  out.u16(unit.stamp);
  if (unit.marks) {
    out.u8(unit.marks->tos);
    out.u8(unit.marks->ttl);
  }
  if (unit.piece) {
    out.u8(unit.piece->index);
    out.u16(unit.piece->offset);
    out.u16(unit.piece->total);
  }
}

inline std::optional<Unit> decode_unit(Bytes bytes) {
  Reader in(bytes);
  Unit unit;
  const uint8_t flags = in.u8();
  unit.stamp = in.u16();
  if ((flags & kHasMarks) != 0) unit.marks = Marks{in.u8(), in.u8()};
  if ((flags & kIsPiece) != 0) unit.piece = Piece{in.u8(), in.u16(), in.u16()};
  unit.payload = in.rest();
  if (!in.ok()) return std::nullopt;
  return unit;
}

}  // namespace fectun::wire
