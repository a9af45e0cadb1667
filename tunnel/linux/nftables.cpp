#include "tunnel/linux/nftables.h"

#include <fmt/core.h>
#include <nftables/libnftables.h>

#include <iterator>
#include <sstream>
#include <vector>

#include "tunnel/base/text.h"

namespace fectun {

Nftables::Nftables() : context_(nft_ctx_new(NFT_CTX_DEFAULT), nft_ctx_free) {
  if (!context_ || nft_ctx_buffer_output(context_.get()) != 0 ||
      nft_ctx_buffer_error(context_.get()) != 0) {
    throw UserError("cannot start libnftables");
  }
}

std::string Nftables::run(const std::string& commands) {
  const int result = nft_run_cmd_from_buffer(context_.get(), commands.c_str());
  std::string output = nft_ctx_get_output_buffer(context_.get());
  const std::string errors = nft_ctx_get_error_buffer(context_.get());
  if (result == 0) return output;
  throw UserError("nftables refused a change: " + printable(errors.substr(0, errors.find('\n'))));
}

std::map<FlowKey, uint64_t> Nftables::list_flows(const std::string& table, const std::string& set) {
  std::istringstream listing(run(fmt::format("list set inet {} {}", table, set)));
  const std::vector<std::string> words{std::istream_iterator<std::string>(listing), {}};
  const auto number = [&](size_t at) { return std::strtoull(words[at].c_str(), nullptr, 10); };
  std::map<FlowKey, uint64_t> flows;
  auto latest = flows.end();
  // An element reads: address . port . address . port [counter packets N ...]
  for (size_t at = 0; at + 1 < words.size(); ++at) {
    const std::optional<Address> source = Address::parse(words[at]);
    const auto destination =
        source && at + 6 < words.size() ? Address::parse(words[at + 4]) : std::nullopt;
    if (destination) {
      const FlowKey key{{*source, static_cast<uint16_t>(number(at + 2))},
                        {*destination, static_cast<uint16_t>(number(at + 6))}};
      latest = flows.emplace(key, 0).first;
      at += 6;
    } else if (words[at] == "packets" && latest != flows.end()) {
      latest->second = number(at + 1);
    }
  }
  return flows;
}

std::string NftFamily::flow_type() const {
  return fmt::format("type {0} . inet_service . {0} . inet_service", address_type);
}

std::string NftFamily::flow_of_packet() const {
  return fmt::format("{0} saddr . udp sport . {0} daddr . udp dport", header);
}

std::string nft_element(const FlowKey& key) {
  return fmt::format("{} . {} . {} . {}", key.source.address.text(), key.source.port,
                     key.destination.address.text(), key.destination.port);
}

}  // namespace fectun
