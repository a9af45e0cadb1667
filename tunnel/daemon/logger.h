// Writes the log from a thread of its own, so that a stalled reader never stalls a packet.
#pragma once

#include <condition_variable>
#include <deque>
#include <string>
#include <thread>

#include "tunnel/engine/host/output.h"

namespace fectun {

// What starts a line on standard error: the priority under the journal, else words for people.
std::string log_prefix(Severity severity);

class Logger {
 public:
  Logger();
  Logger(const Logger&) = delete;
  Logger& operator=(const Logger&) = delete;
  ~Logger();

  // Each line of `text` becomes an entry.
  void log(Severity severity, std::string_view text);

 private:
  // Shared, since the thread is left behind if it is stuck in a write at exit.
  struct Queue {
    std::mutex mutex;
    std::condition_variable changed;
    std::deque<std::string> lines;
    uint64_t dropped = 0;
    bool closing = false;
    bool closed = false;
  };

  static void write_lines(const std::shared_ptr<Queue>& queue);

  std::shared_ptr<Queue> queue_ = std::make_shared<Queue>();
};

}  // namespace fectun
