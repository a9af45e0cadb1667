// Counts the tunnel's bytes on each link that has a monthly limit, and stops them at it.
#pragma once

#include <fmt/format.h>

#include <map>

#include "tunnel/base/text.h"
#include "tunnel/engine/host/device_output.h"
#include "tunnel/engine/host/host_survey.h"
#include "tunnel/engine/host/local_links.h"
#include "tunnel/engine/host/output.h"

namespace fectun {

// All of the engine's output passes through it.
class LinkMeter final : public Output {
 public:
  LinkMeter(Output& output, DeviceOutput& devices, LocalLinks& links, const HostSurvey& host)
      : output_(output), devices_(devices), links_(links), host_(host) {}

  uint64_t used(const std::string& device) const {
    return used_.contains(device) ? used_.at(device) : 0;
  }
  void set_used(const std::string& device, uint64_t bytes) { used_[device] = bytes; }

  void send_datagram(const Route& route, uint8_t tos, Bytes datagram) override {
    if (const LocalLink* link = limited_link(route)) {
      if (link->allowance == wire::Allowance::kNothing && !is_telling_) return;
      used_[link->device] += datagram.size() + route.remote.address.header_size();
    }
    output_.send_datagram(route, tos, datagram);
  }
  void log(Severity severity, std::string_view line) override { output_.log(severity, line); }
  // Only a peer's, or anyone could use up the month.
  void on_received(const Route& route, size_t size) {
    if (const LocalLink* link = limited_link(route))
      used_[link->device] += size + route.remote.address.header_size();
  }

  // Brings the links' allowances up to date. Returns whether any has changed.
  bool review() {
    bool has_changed = false;
    for (wire::LinkIndex index = 0; index < links_.size(); ++index) {
      const LocalLink& link = *links_.find(index);
      const wire::Allowance allowance = allowance_of(link);
      if (allowance == link.allowance) continue;
      if (allowance == wire::Allowance::kNothing) {
        warn(link, "all of its monthly limit, so fectun adds nothing to it");
      } else if (link.allowance == wire::Allowance::kAll) {
        warn(link, "80% of its monthly limit, so it is kept for voice");
      }
      links_.set_allowance(index, allowance);
      is_telling_ = has_changed = true;
    }
    return has_changed;
  }
  // The peers have been sent the last datagrams on a link that is used up, which say so.
  void on_peers_told() { is_telling_ = false; }

 private:
  const LocalLink* limited_link(const Route& route) const {
    if (!links_.has_limits()) return nullptr;
    const uint32_t device = route.device != 0
                                ? route.device
                                : devices_.exit_towards(route.remote)
                                      .value_or(host_.default_device(route.remote.address));
    const LocalLink* link = links_.find(links_.with_device(device));
    return link != nullptr && link->monthly_limit != 0 ? link : nullptr;
  }

  wire::Allowance allowance_of(const LocalLink& link) const {
    if (link.monthly_limit == 0 || used(link.device) < link.monthly_limit / 5 * 4)
      return wire::Allowance::kAll;
    if (used(link.device) >= link.monthly_limit) return wire::Allowance::kNothing;
    // A backup may have the only route in one family, and carry the other's calls in an outage.
    const auto& defaults = host_.default_devices;
    const auto own = std::ranges::count(defaults, link.index);
    return own > 0 && own + std::ranges::count(defaults, 0U) >= std::ssize(defaults)
               ? wire::Allowance::kOwnVideo
               : wire::Allowance::kVoice;
  }

  void warn(const LocalLink& link, std::string_view text) {
    log(Severity::kWarning, fmt::format("link {} has used {}", quote(link.device), text));
  }

  Output& output_;
  DeviceOutput& devices_;
  LocalLinks& links_;
  const HostSurvey& host_;
  std::map<std::string, uint64_t> used_;
  bool is_telling_ = false;
};

}  // namespace fectun
