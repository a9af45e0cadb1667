// Keeps the guard in the kernel and in the state directory, on workers.
#pragma once

#include <functional>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "tunnel/daemon/guard_file.h"
#include "tunnel/linux/guard/guard_tables.h"
#include "tunnel/linux/worker.h"

namespace fectun {

class GuardKeeper {
 public:
  using Warn = std::function<void(const std::string&)>;

  struct Outcome {
    uint64_t progress = 0;  // how much of the news is in force
    std::set<uint32_t> devices;
    std::set<Network> unrouted;
    std::string problem;  // with the kernel, or with the file; empty if there is none

    bool operator==(const Outcome&) const = default;
  };

  // `on_outcome` is called on a worker. Nothing happens until set_policy().
  GuardKeeper(const std::string& policy_path, const Policy& policy, const Fixtures& fixtures,
              const Warn& warn, std::function<void(const Outcome&)> on_outcome);
  GuardKeeper(const GuardKeeper&) = delete;
  GuardKeeper& operator=(const GuardKeeper&) = delete;
  ~GuardKeeper();

  // Waits for the kernel. Throws UserError, and then the old policy stands.
  void set_policy(const Policy& policy);
  void submit(std::vector<GuardNews> news);
  // The host's devices or routes may have changed.
  void survey_soon();
  void wait_until_done();

 private:
  Worker::Wait keep();
  void apply();
  void save();

  std::string policy_path_;
  std::function<void(const Outcome&)> on_outcome_;
  std::string file_;
  Guard guard_;
  GuardTables tables_;
  std::optional<Netlink> nftables_changes_;  // while there is a guard to look after
  uint64_t news_ = 0;
  bool is_stale_ = false;
  bool wants_survey_ = true;
  Time next_review_ = kNever;
  std::optional<std::string> saved_ = "";  // the file's text, if known; empty for no file
  bool wants_saving_ = false;
  bool is_saving_ = false;
  std::string file_problem_;
  Outcome outcome_;
  Outcome reported_;
  Worker disk_;  // so that a slow one does not hold up the calls that wait for the kernel
  Worker worker_{[this] { return keep(); }};
};

// Puts the guard in force with no daemon, as at boot. Throws UserError.
void raise_guard(const std::string& policy_path, const GuardKeeper::Warn& warn);

}  // namespace fectun
