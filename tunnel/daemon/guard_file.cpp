#include "tunnel/daemon/guard_file.h"

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include <filesystem>

#include "tunnel/policy/values.h"

namespace fectun {
namespace {

using nlohmann::json;

constexpr int kFormat = 1;
constexpr size_t kLargestFile = 256 << 20;

Address read_address(const json& text) {
  return parse_network(text.get<std::string>()).address;
}

GuardMemory::Peer read_peer(const json& saved, Time now) {
  GuardMemory::Peer peer{
      parse_public_key(saved.at("public_key").get<std::string>()), saved.at("asks_drop"), {}, {}};
  for (const json& address : saved.at("addresses")) peer.addresses.insert(read_address(address));
  for (const json& flow : saved.at("flows")) {
    const FlowKey key{{read_address(flow.at(0)), flow.at(1)},
                      {read_address(flow.at(2)), flow.at(3)}};
    if (key.source.address.is_v4() == key.destination.address.is_v4()) peer.flows[key] = now;
  }
  return peer;
}

}  // namespace

std::string guard_file_path(const std::string& state_directory, const std::string& interface) {
  return std::filesystem::path(state_directory) / ("guard-" + interface + ".json");
}

std::vector<std::string> list_guard_files(const std::string& state_directory) {
  std::vector<std::string> paths;
  std::error_code error;
  for (const auto& entry : std::filesystem::directory_iterator(state_directory, error)) {
    if (entry.path().filename().string().starts_with("guard-") &&
        entry.path().extension() == ".json")
      paths.push_back(entry.path());
  }
  return paths;
}

SavedGuard read_guard_file(const std::string& path, Time now) {
  const std::string text = read_file(path, kLargestFile, "the guard's state");
  try {
    const json file = json::parse(text);
    if (file.at("format") != kFormat) throw UserError("it is in the format of a later release");
    SavedGuard saved{file.at("policy_path"), file.at("policy"), file.at("interface"), {}};
    for (const auto& [name, peer] : file.at("peers").items())
      saved.memory.peers[name] = read_peer(peer, now);
    for (const json& lan : file.at("lans"))
      saved.memory.lans.insert(
          {parse_network(lan.at("network").get<std::string>()).masked(), lan.at("attached")});
    return saved;
  } catch (const std::exception& error) {
    throw UserError(fmt::format("cannot read the guard's state {}: {}", printable(path),
                                printable(error.what())));
  }
}

std::string format_guard_file(const SavedGuard& saved) {
  json file{{"format", kFormat},           {"policy_path", saved.policy_path},
            {"policy", saved.policy_text}, {"interface", saved.interface},
            {"peers", json::object()},     {"lans", json::array()}};
  for (const auto& [name, peer] : saved.memory.peers) {
    json& entry = file["peers"][name] = {{"public_key", encode_key(peer.key)},
                                         {"asks_drop", peer.asks_drop},
                                         {"addresses", json::array()},
                                         {"flows", json::array()}};
    for (const Address& address : peer.addresses) entry["addresses"].push_back(address.text());
    for (const auto& [flow, proven] : peer.flows) {
      entry["flows"].push_back({flow.source.address.text(), flow.source.port,
                                flow.destination.address.text(), flow.destination.port});
    }
  }
  for (const Lan& lan : saved.memory.lans)
    file["lans"].push_back({{"network", lan.network.text()}, {"attached", lan.is_attached}});
  return file.dump(-1, ' ', false, json::error_handler_t::replace) + '\n';
}

}  // namespace fectun
