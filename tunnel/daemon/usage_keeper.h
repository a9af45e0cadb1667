// Starts each link's count anew with its month, and keeps the counts through restarts.
#pragma once

#include <ctime>

#include "tunnel/daemon/state_file.h"
#include "tunnel/daemon/usage.h"
#include "tunnel/engine/engine.h"

namespace fectun {

class UsageKeeper {
 public:
  UsageKeeper(Engine& engine, StateFile<Usage>::Warn warn, Time now)
      : engine_(engine),
        started_(now),
        file_(std::filesystem::path(engine.policy().state_directory) /
                  ("usage-" + engine.policy().interface + ".json"),
              {format_usage_file, parse_usage_file}, 1s, std::move(warn)),
        saved_(file_.take_first()) {
    tzset();
    for (const auto& [device, usage] : saved_) engine_.meter().set_used(device, usage.bytes);
    tick(now);
  }

  // With `is_last`, every byte is saved. Otherwise the disk is spared.
  void tick(Time now, bool is_last = false) {
    if (!engine_.links().has_limits()) return;
    const std::chrono::sys_days day = today();
    const bool is_due = saves_.allow(now) || is_last;
    for (const LinkPolicy& link : engine_.policy().links) {
      if (link.monthly_limit == 0) continue;
      LinkUsage& saved = saved_.try_emplace(link.device, LinkUsage{day}).first->second;
      if (start_of_month(day, link.month_starts) > saved.day)
        engine_.meter().set_used(link.device, 0);
      // A router's clock may start in the past, until it has asked the network.
      const LinkUsage latest{now < started_ + 24h ? std::max(day, saved.day) : day,
                             engine_.meter().used(link.device)};
      const bool has_grown =
          latest.bytes > saved.bytes + std::max(saved.bytes / kShareUnsaved, kLeastSaved) ||
          (latest.bytes >= link.monthly_limit && saved.bytes < link.monthly_limit);
      if (latest == saved || !(is_due || has_grown || latest.day != saved.day)) continue;
      saved = latest;
      file_.change([device = link.device, latest](Usage& usage) { usage[device] = latest; });
    }
  }

 private:
  // A crash forgets at most this share of the count.
  static constexpr uint64_t kShareUnsaved = 100;
  static constexpr uint64_t kLeastSaved = 10'000;

  static std::chrono::sys_days today() {
    const time_t seconds = time(nullptr);
    tm local{};
    localtime_r(&seconds, &local);
    return std::chrono::year(1900 + local.tm_year) / (local.tm_mon + 1) / local.tm_mday;
  }

  Engine& engine_;
  Time started_;
  StateFile<Usage> file_;
  Usage saved_;
  Throttle saves_{1h};
};

}  // namespace fectun
