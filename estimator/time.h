// The project's types of time. The engine takes the time as an argument, and reads no clock.
#pragma once

#include <chrono>

namespace fectun {

using namespace std::chrono_literals;

using Duration = std::chrono::microseconds;
using Time = std::chrono::time_point<std::chrono::steady_clock, Duration>;

// The resolution of the times that daemons tell each other.
inline constexpr Duration kTick = 250us;

// Far enough out to order after, or before, any real time, yet safe to add to.
inline constexpr Time kNever{24h * 365 * 10000};
inline constexpr Time kLongAgo{-24h * 365};

inline double to_seconds(Duration duration) {
  return std::chrono::duration<double>(duration).count();
}

inline double to_milliseconds(Duration duration) {
  return std::chrono::duration<double, std::milli>(duration).count();
}

inline Duration from_milliseconds(double milliseconds) {
  return std::chrono::round<Duration>(std::chrono::duration<double, std::milli>(milliseconds));
}

inline double ratio(Duration part, Duration whole) {
  return static_cast<double>(part.count()) / static_cast<double>(whole.count());
}

// The weight that a decaying sum has left after `elapsed`. It is close to the exponential, and
// far cheaper.
inline double kept_after(Duration elapsed, Duration memory) {
  const double share = ratio(elapsed, memory);
  return 1 / (1 + share * (1 + share / 2));
}

// Lets something happen at most once in each period.
class Throttle {
 public:
  explicit Throttle(Duration period) : period_(period) {}

  bool allow(Time now) {
    if (now < next_) return false;
    next_ = now + period_;
    return true;
  }

 private:
  Duration period_;
  Time next_ = kLongAgo;
};

}  // namespace fectun
