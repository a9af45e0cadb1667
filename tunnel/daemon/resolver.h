// Looks up peers' names on other threads: at the start, and again while a peer does not answer.
#pragma once

#include "tunnel/daemon/logger.h"
#include "tunnel/engine/engine.h"
#include "tunnel/linux/names.h"
#include "tunnel/linux/worker.h"

namespace fectun {

class Resolver {
 public:
  // Only tasks in `loop` touch the engine.
  Resolver(Engine& engine, Mailbox& loop, Logger& logger)
      : engine_(engine), loop_(loop), logger_(logger) {}

  // Any thread may call these two, which do not wait.
  void apply_policy(std::shared_ptr<const Roster> roster);
  // Starts the lookups that are due. Call it about twice a second.
  void poll();
  // By peer: why its name has no address at present.
  std::map<std::string, std::string> problems();

 private:
  using Name = std::pair<std::string, HostPort>;  // a peer, or none for `self`, and an endpoint
  struct Lookup {
    bool running = false;
    Time next = kLongAgo;
    std::string problem;
  };

  void list_names(const Policy& policy);
  std::vector<Name> next_due(size_t& left, Time now);
  void start_due(Time now);
  void start(const Name& name);
  void finish(const Name& name, const Resolved& answer);

  Engine& engine_;
  Mailbox& loop_;
  Logger& logger_;
  std::atomic<bool> has_names_ = false;
  std::atomic<bool> is_polling_ = false;

  // The worker's own.
  std::map<Name, Lookup> lookups_;
  Name last_seen_;
  size_t running_ = 0;
  Worker worker_;
};

}  // namespace fectun
