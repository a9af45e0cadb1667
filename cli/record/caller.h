// The end of `fectun record` that sends a probe in each slot, on each link, and logs the echoes.
#pragma once

#include <functional>

#include "cli/record/messages.h"
#include "sim/echo_log.h"

namespace fectun::cli {

class Caller {
 public:
  struct Link {
    std::string device;  // empty for the kernel's choice
    RecordSocket socket;
    std::optional<Endpoint> remote{};  // the address that has answered on it
    int send_error = 0;
    int64_t last_echo = -1;  // its slot
    std::vector<sim::Echoed> log{};
  };

  Caller(std::span<const std::string> devices, const Code& code);

  // Tries the addresses on each link, a few times only, since they may be a stranger's. Throws
  // UserError unless every link gets an answer.
  void greet(std::span<const Endpoint> addresses);
  // Ends sooner if `goes_on`, which is told the share that is done, returns false.
  void record(Duration length, const std::function<bool(double)>& goes_on);

  std::span<const Link> links() const { return links_; }

 private:
  void send(Link& link, const Endpoint& remote, RecordMessage::Kind kind, Duration time = {});
  void probe_all(Duration left);
  void listen_until(Time end);
  void take_echo(Link& link);

  std::vector<Link> links_;
  uint64_t id_;
  uint32_t next_number_ = 0;
  uint32_t first_probe_ = std::numeric_limits<uint32_t>::max();
  Time next_slot_;
};

}  // namespace fectun::cli
