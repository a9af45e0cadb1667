#include "tunnel/policy/writer.h"

#include <fmt/format.h>
#include <sodium.h>

#include <sstream>

#include "tunnel/policy/values.h"
#include "tunnel/policy/yaml_tree.h"

namespace fectun {
namespace {

using Fields = std::vector<std::string>;

// Quoted, unless YAML is sure to read it back as the same string.
std::string scalar(std::string_view text, bool in_list = false) {
  const std::string lower = lower_case(text);
  const std::string plain =
      std::string("abcdefghijklmnopqrstuvwxyz0123456789_./+=-") + (in_list ? "" : ":");
  constexpr auto kReserved =
      std::to_array<std::string_view>({"null", "true", "false", "yes", "no", "on", "off"});
  const bool safe = !text.empty() && lower.find_first_not_of(plain) == std::string::npos &&
                    text.front() != '-' && text.back() != ':' &&
                    std::ranges::find(kReserved, lower) == kReserved.end();
  return safe ? std::string(text) : quote(text);
}

template <typename Items, typename Format>
std::string list(const Items& items, Format format) {
  Fields texts;
  for (const auto& item : items) texts.push_back(scalar(std::invoke(format, item), true));
  return fmt::format("[{}]", fmt::join(texts, ", "));
}

std::string block(const Fields& fields, size_t indent) {
  const std::string margin(indent, ' ');
  return fmt::format("{}- {}\n", margin, fmt::join(fields, "\n" + margin + "  "));
}

Fields peer_fields(const PeerPolicy& peer, bool with_defaults, bool in_list = false) {
  Fields fields{"name: " + scalar(peer.name, in_list)};
  fields.push_back("public_key: " + (peer.public_keys.size() == 1
                                         ? encode_key(peer.public_keys[0])
                                         : list(peer.public_keys, encode_key)));
  if (!peer.endpoints.empty()) {
    fields.push_back("endpoint: " + (peer.endpoints.size() == 1
                                         ? scalar(peer.endpoints[0].text(), in_list)
                                         : list(peer.endpoints, &HostPort::text)));
  }
  fields.push_back("networks: " +
                   (peer.behind_nat ? "endpoint" : list(peer.networks, &Network::text)));
  const PeerPolicy defaults;
  if (with_defaults || peer.when_down != defaults.when_down)
    fields.push_back(fmt::format("when_down: {}", name_of(peer.when_down)));
  if (with_defaults || peer.direct != defaults.direct)
    fields.push_back(fmt::format("direct: {}", peer.direct));
  if (with_defaults || peer.keepalive != defaults.keepalive)
    fields.push_back("keepalive: " + format_duration(peer.keepalive));
  return fields;
}

Fields rule_fields(const Rule& rule) {
  Fields fields{"name: " + scalar(rule.name)};
  if (!rule.ports.empty()) fields.push_back("ports: " + list(rule.ports, &PortRange::text));
  if (!rule.peers.empty()) fields.push_back("peers: " + list(rule.peers, std::identity{}));
  if (!rule.networks.empty()) fields.push_back("networks: " + list(rule.networks, &Network::text));
  if (!rule.dscp.empty()) fields.push_back(fmt::format("dscp: [{}]", fmt::join(rule.dscp, ", ")));
  if (rule.exclude) {
    fields.emplace_back("exclude: true");
    return fields;
  }
  const Protection& protection = rule.protection;
  fields.push_back(fmt::format("scheme: {}", name_of(protection.scheme)));
  if (protection.scheme == Scheme::kFixed) {
    fields.push_back(
        fmt::format("code: {{burst: {}, random: {}}}", protection.burst, protection.random));
  }
  fields.push_back("budget: " + format_duration(protection.budget));
  fields.push_back("max_overhead: " + format_overhead(protection.max_overhead));
  fields.push_back(fmt::format("delivery: {}", name_of(protection.delivery)));
  return fields;
}

// `lines` each end in a newline. `next_key` is the line, from 0, of the key after `peers`.
void insert_peer(Fields& lines, const YamlNode& key, const YamlNode& peers, size_t next_key,
                 const PeerPolicy& peer) {
  const size_t key_line = key.place.line - 1;
  const size_t column = peers.place.column - 1;
  if (peers.kind == YamlNode::Kind::kNull) {
    std::string& line = lines[key_line];
    if (peers.place.line == key.place.line)
      line.erase(column, line.find_first_of(" \n", column) - column);
    line += format_peer(peer, key.place.column + 1);
  } else if (peers.kind != YamlNode::Kind::kList) {
    throw UserError("`peers` is not written as a list; start its entry with \"- \", and try again");
  } else if (!peers.inline_style) {
    // After the list's last line, and so before the comments that introduce the next key.
    size_t last = next_key - 1;
    while (trim(lines[last]).empty() || lines[last].starts_with('#') ||
           lines[last].starts_with("..."))
      --last;
    lines[last] += format_peer(peer, column);
  } else if (std::string& line = lines[peers.place.line - 1]; line.compare(column, 2, "[]") == 0) {
    const size_t start = line.find_last_not_of(' ', column - 1) + 1;
    line.erase(start, column + 2 - start);
    line += format_peer(peer, key.place.column + 1);
  } else {
    line.insert(line.find('[', column) + 1,
                fmt::format("{{{}}}{}", fmt::join(peer_fields(peer, false, true), ", "),
                            peers.children.empty() ? "" : ", "));
  }
}

}  // namespace

std::string format_policy(const Policy& policy) {
  std::string text = fmt::format(
      "private_key_file: {}\nlisten_port: {}\ncontrol_socket: {}\ninterface: {}\ncapture: {}\n"
      "io: {}\nmetrics: {}\nmax_flows: {}\n",
      scalar(policy.private_key_file), policy.listen_port, scalar(policy.control_socket),
      scalar(policy.interface), name_of(policy.capture), name_of(policy.io),
      policy.metrics ? scalar(policy.metrics->text()) : "\"off\"", policy.max_flows);
  if (!policy.links.empty()) text += "links:\n";
  for (const LinkPolicy& link : policy.links)
    text += block({"device: " + scalar(link.device), fmt::format("metered: {}", link.metered)}, 2);
  text += policy.peers.empty() ? "peers: []\n" : "peers:\n";
  for (const PeerPolicy& peer : policy.peers) text += block(peer_fields(peer, true), 2);
  text += policy.rules.empty() ? "protect: []\n" : "protect:\n";
  for (const Rule& rule : policy.rules) text += block(rule_fields(rule), 2);
  return text;
}

std::string format_peer(const PeerPolicy& peer, size_t indent) {
  return block(peer_fields(peer, false), indent);
}

std::string with_peer_added(std::string_view content, const PeerPolicy& peer) {
  const std::string text = decode_text(content);
  Diagnostics diagnostics;
  const std::shared_ptr<const YamlNode> root = parse_yaml(text, diagnostics);
  if (!root || root->kind != YamlNode::Kind::kMap || root->inline_style) {
    throw UserError("the policy is not laid out as `key: value` lines; add the peer by hand");
  }
  Fields lines;
  std::istringstream input(text);
  for (std::string line; std::getline(input, line);) lines.push_back(line + '\n');

  const auto& nodes = root->children;
  size_t at = 0;
  while (at < nodes.size() && lower_case(trim(nodes[at]->text)) != "peers") at += 2;
  if (at == nodes.size()) {
    const size_t margin = root->place.column - 1;
    lines.push_back(std::string(margin, ' ') + "peers:\n" + format_peer(peer, margin + 2));
  } else {
    insert_peer(lines, *nodes[at], *nodes[at + 1],
                at + 2 < nodes.size() ? nodes[at + 2]->place.line - 1 : lines.size(), peer);
  }

  std::string edited = content.starts_with("\xef\xbb\xbf") ? "\xef\xbb\xbf" : "";
  const bool crlf = content.find('\r') != std::string_view::npos;
  for (const char character : fmt::format("{}", fmt::join(lines, ""))) {
    if (character == '\n' && crlf) edited += '\r';
    edited += character;
  }
  return edited;
}

std::string digest_of(Policy policy) {
  policy.private_key_file = policy.control_socket = "";
  const std::string text = format_policy(policy);
  std::array<uint8_t, 16> digest{};
  crypto_generichash(digest.data(), digest.size(), reinterpret_cast<const uint8_t*>(text.data()),
                     text.size(), nullptr, 0);
  return fmt::format("{:02x}", fmt::join(digest, ""));
}

}  // namespace fectun
