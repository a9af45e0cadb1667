// The ways to one peer.
#pragma once

#include "tunnel/engine/path/path.h"

namespace fectun {

class Paths {
 public:
  Paths(Output& output, Sessions& sessions, PeerCounters& counters, uint32_t first_number)
      : context_{output, sessions, counters}, first_(context_, first_number) {}
  Paths(const Paths&) = delete;
  Paths& operator=(const Paths&) = delete;

  // The one that a handshake opens.
  Path& first() { return first_; }
  // The one that takes new packets.
  Path& carrier() { return first_; }
  const Path& carrier() const { return first_; }
  int64_t sealed() const { return context_.sealed; }

 private:
  PathContext context_;
  Path first_;
};

}  // namespace fectun
