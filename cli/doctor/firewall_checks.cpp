// Finds firewall rules that expect calls on fectun's own device, which they do not pass.

#include <fmt/format.h>
#include <net/if.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <memory>
#include <sstream>
#include <string>

#include "cli/doctor/examination.h"
#include "tunnel/base/text.h"
#include "tunnel/linux/routes.h"

namespace fectun::cli {
namespace {

std::string list_rules() {
  const std::unique_ptr<FILE, int (*)(FILE*)> output(
      // NOLINTNEXTLINE(bugprone-command-processor): the command is a constant.
      popen("PATH=/usr/sbin:/sbin:/usr/bin:/bin; exec 2>/dev/null; nft list ruleset; "
            "for v in ip ip6; do grep -q . /proc/net/${v}_tables_names && ${v}tables-legacy-save; "
            "done",
            "re"),
      pclose);
  std::string text;
  std::array<char, 4096> chunk{};
  while (output && std::fgets(chunk.data(), chunk.size(), output.get()) != nullptr)
    text += chunk.data();
  return text;
}

}  // namespace

void check_firewall_rules(Examination& exam) {
  const std::string& device = exam.policy.interface;
  // As nftables and iptables write the name, and the usual wildcard for it.
  const std::array<std::string, 4> spellings{quote(device), " " + device + " ", "\"fectun*\"",
                                             " fectun+ "};
  // Calls do pass it where the host has no other route to a `direct: false` peer's networks.
  const uint32_t index = if_nametoindex(device.c_str());
  Netlink netlink(NETLINK_ROUTE);
  const bool is_routed_to = std::ranges::any_of(list_routes(netlink), [&](const HostRoute& route) {
    return route.is_main && route.device == index && !route.destination.address.is_link_local();
  });
  std::istringstream lines(list_rules());
  std::string table;
  for (std::string line; std::getline(lines, line);) {
    const auto has = [&](const std::string& text) { return line.find(text) != std::string::npos; };
    if (line.starts_with("table ")) table = line.substr(0, line.find(" {"));
    if (line.starts_with('*')) table = "iptables' table " + line.substr(1);
    if (table.find(" fectun_" + device) != std::string::npos ||
        std::ranges::none_of(spellings, has))
      continue;
    const std::string rule = fmt::format("`{}`, in {},", printable(trim(line)), printable(table));
    if ((has("!= ") || has("! -o")) &&
        (has("drop") || has("reject") || has("DROP") || has("REJECT"))) {
      exam.problem("firewall",
                   fmt::format("{} drops every call that it names, since calls do not pass {}",
                               rule, device),
                   "delete it, from the file that loads it too; `when_down: drop` keeps calls off "
                   "the direct path, even while fectun is not running");
    } else if (!is_routed_to) {
      exam.problem(
          "firewall", fmt::format("{} names {}, which calls do not pass", rule, device),
          "name the uplink's device instead, as for a call without fectun, or delete the rule");
    }
  }
}

}  // namespace fectun::cli
