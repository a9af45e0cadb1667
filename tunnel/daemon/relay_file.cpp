#include "tunnel/daemon/relay_file.h"

#include <nlohmann/json.hpp>

#include "tunnel/daemon/state_number.h"
#include "tunnel/policy/values.h"

namespace fectun {
namespace {

constexpr int kRelayFileFormat = 1;

Endpoint read_endpoint(std::string text) {
  // UDP allows that port, though a policy does not.
  if (text.ends_with(":0")) text.resize(text.size() - 2);
  const HostPort end = parse_host_port(text, 0);
  return {parse_network(end.host).address, end.port};
}

}  // namespace

std::string format_relay_file(const RelayMemory& memory) {
  using nlohmann::json;
  if (memory == RelayMemory{}) return "";
  json file{{"format", kRelayFileFormat}, {"ports", json::array()}, {"sockets", json::array()}};
  for (const auto& [port, owner] : memory.ports)
    file["ports"].push_back(
        {{"port", port}, {"peer", encode_key(owner.peer)}, {"socket", owner.socket}});
  for (const auto& [id, socket] : memory.sockets) {
    json flows = json::array();
    for (const auto& [key, is_sip] : socket.flows)
      flows.push_back({{"source", key.source.text()},
                       {"destination", key.destination.text()},
                       {"sip", is_sip}});
    file["sockets"].push_back({{"socket", id},
                               {"relay", encode_key(socket.relay)},
                               {"inside", socket.inside.text()},
                               {"own", socket.is_own},
                               {"flows", std::move(flows)}});
  }
  return file.dump() + '\n';
}

RelayMemory parse_relay_file(const std::string& text) {
  using nlohmann::json;
  const json file = json::parse(text);
  if (file.at("format") != kRelayFileFormat)
    throw UserError("it is in the format of a later release");
  RelayMemory memory;
  for (const json& port : file.at("ports"))
    memory.ports[state_number<uint16_t>(port, "port")] = {
        parse_public_key(port.at("peer").get<std::string>()),
        state_number<wire::SocketId>(port, "socket")};
  for (const json& saved : file.at("sockets")) {
    SavedSocket& socket = memory.sockets[state_number<wire::SocketId>(saved, "socket")] = {
        parse_public_key(saved.at("relay").get<std::string>()), read_endpoint(saved.at("inside")),
        saved.at("own")};
    for (const json& flow : saved.at("flows")) {
      const FlowKey key{read_endpoint(flow.at("source")), read_endpoint(flow.at("destination"))};
      if (key.source.address.is_v4() != key.destination.address.is_v4() ||
          key.source.address.is_v4() != socket.inside.address.is_v4())
        throw UserError("a flow mixes IPv4 and IPv6");
      socket.flows.push_back({key, flow.at("sip")});
    }
  }
  return memory;
}

}  // namespace fectun
