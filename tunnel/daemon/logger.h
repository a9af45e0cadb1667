// Writes the log from a worker, so that a stalled reader never stalls a packet.
#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "tunnel/engine/host/output.h"
#include "tunnel/linux/worker.h"

namespace fectun {

// What starts a line on standard error: the priority under the journal, else words for people.
std::string log_prefix(Severity severity);

class Logger {
 public:
  Logger() = default;
  Logger(const Logger&) = delete;
  Logger& operator=(const Logger&) = delete;
  ~Logger() { worker_.abandon_after(1s); }

  // Each line of `text` becomes an entry.
  void log(Severity severity, std::string_view text);

 private:
  struct Backlog {
    std::atomic<size_t> lines = 0;
    std::atomic<size_t> dropped = 0;
  };

  // Shared, since the worker is left behind if it is stuck in a write at exit.
  std::shared_ptr<Backlog> backlog_ = std::make_shared<Backlog>();
  Worker worker_;
};

}  // namespace fectun
