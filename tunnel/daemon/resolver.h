// Looks up peers' names on other threads: at the start, and again while a peer does not answer.
#pragma once

#include "tunnel/daemon/logger.h"
#include "tunnel/daemon/mailbox.h"
#include "tunnel/engine/engine.h"

namespace fectun {

class Resolver {
 public:
  Resolver(Engine& engine, std::shared_ptr<Mailbox> mailbox, Logger& logger)
      : engine_(engine), mailbox_(std::move(mailbox)), logger_(logger) {}

  void apply_policy();
  // Starts the lookups that are due. Call it about twice a second.
  void poll(Time now);
  // Why the peer's name has no address at present; empty if it has.
  std::string problem(const std::string& peer) const;

 private:
  using Name = std::pair<std::string, HostPort>;  // a peer, and one of its endpoints
  struct Lookup {
    bool running = false;
    Time next = kLongAgo;
    std::string problem;
  };
  struct Answer {
    std::vector<Endpoint> addresses;
    std::string problem;
  };

  static Answer resolve(const HostPort& endpoint);
  void finish(const Name& name, const Answer& answer);

  Engine& engine_;
  std::shared_ptr<Mailbox> mailbox_;
  Logger& logger_;
  std::map<Name, Lookup> lookups_;
  Name last_started_;
  size_t running_ = 0;
};

}  // namespace fectun
