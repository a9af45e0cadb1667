// Kills a daemon that has stopped running, so that its service manager restarts it.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <chrono>
#include <cstdint>

namespace fectun {

// It is a child process, which counts its own ticks. systemd's watchdog goes by a clock that can
// run on while a laptop sleeps, and so kills a healthy daemon as it wakes.
class Watchdog {
 public:
  // Before any thread starts, or any key is read. Throws UserError.
  Watchdog();
  Watchdog(const Watchdog&) = delete;
  Watchdog& operator=(const Watchdog&) = delete;
  ~Watchdog();

  static constexpr std::chrono::milliseconds kFeedingGap{500};
  // Every kFeedingGap, from the first time on.
  void feed() { ++*meals_; }
  // A stop has a time limit of its own.
  void dismiss() { *meals_ = 0; }

 private:
  [[noreturn]] void watch(pid_t daemon) const;

  std::atomic<uint32_t>* meals_;  // in memory that both processes share
  pid_t child_ = 0;
};

}  // namespace fectun
