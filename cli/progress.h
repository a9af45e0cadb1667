// How far a command has come: on standard error, and only once it has proved to be long.
#pragma once

#include <fmt/core.h>
#include <unistd.h>

#include "tunnel/linux/system.h"

namespace fectun::cli {

class Progress {
 public:
  Progress() = default;
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress() {
    if (shown_ && terminal_) std::fputs("\r\033[K", stderr);
  }

  void show(std::string_view doing, double done) {
    const Time now = boot_clock();
    if (now < next_) return;
    next_ = now + (terminal_ ? 200ms : 5s);
    shown_ = true;
    fmt::print(stderr, "{}{}: {:.0f}%{}", terminal_ ? "\r" : "", doing, 100 * done,
               terminal_ ? "\033[K" : "\n");
  }

 private:
  bool terminal_ = isatty(STDERR_FILENO) == 1;
  bool shown_ = false;
  Time next_ = boot_clock() + 1s;
};

}  // namespace fectun::cli
