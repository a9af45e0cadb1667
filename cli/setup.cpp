// The commands that make and check keys and policies.
#include <fmt/format.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>
#include <iostream>

#include "cli/commands.h"
#include "cli/files.h"
#include "cli/peers.h"
#include "tunnel/linux/device/support.h"
#include "tunnel/linux/own_address.h"
#include "tunnel/policy/loader.h"
#include "tunnel/policy/values.h"
#include "tunnel/policy/writer.h"

namespace fectun::cli {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kStarterPolicy =
    R"(# fectun's policy; fectun.yaml(5) describes every key.
# After a change, run `fectun check` and then `fectun reload`.

private_key_file: {}
{}
# The UDP port that peers connect to. Allow it in the firewall.
listen_port: {}
{}{}
# With two uplinks, list them, and calls outlast an outage of either.
# links:
#   - device: eth0
#   - device: wwan0
#     metered: true     # used only while the other is in trouble

# Uncomment to serve Prometheus metrics.
# metrics: 127.0.0.1:9519

# `fectun peer add` writes here.
peers: []

# Which UDP is protected: to and from the peers, or with `via`, through a relay.
# The first match wins.
protect:
  - name: voice
    ports: [{}]  # source or destination
    # scheme: auto        # parity and resending, as the path needs
    # budget: 100ms       # the most delay that fectun adds to a packet
    # max_overhead: 100%  # the most bytes that it adds for repair
    # delivery: auto      # or ordered, immediate or paced
)";

// What the user should know of the address that was guessed for them.
void explain_guess(const PeerArguments& self) {
  if (!self.endpoints.empty() || !self.networks.empty()) return;
  const std::optional<OwnAddress> own = find_own_address();
  const auto note = [](const std::string& text) { fmt::print(stderr, "fectun: note: {}\n", text); };
  if (!own) {
    note(
        "this host has no address at present, so it will connect to the other end; if that end is "
        "to "
        "connect to this one, pass --endpoint with the address or name");
  } else if (!own->on_default_route) {
    note(fmt::format("there is no default route, so {} is a guess; pass --endpoint if it is wrong",
                     own->address.text()));
  } else if (self.relay && !own->address.is_public()) {
    note(fmt::format(
        "{} is a private address. A relay behind NAT must know its public one: remove the policy "
        "that was just written, and run this again with --endpoint and that address or name",
        own->address.text()));
  } else if (own->address.is_private()) {
    note(fmt::format(
        "{} is a private address. That will do if this host can reach the other end. If not, run "
        "`fectun peer self --endpoint ADDRESS` with this host's public address or name",
        own->address.text()));
  }
}

void point_out_uplinks() {
  std::vector<std::string> uplinks = find_uplinks();
  if (uplinks.size() < 2) return;
  uplinks.resize(std::min(uplinks.size(), kMaxLinks));
  fmt::print(stderr,
             "fectun: note: this host has more than one uplink. For calls to outlast an outage of "
             "either, add this to the policy, with `metered: true` under any that costs by the "
             "byte:\n\nlinks:\n");
  for (const std::string& name : uplinks) fmt::print(stderr, "  - device: {}\n", quote(name));
}

// This host as the other end should list it, but for its key.
PeerPolicy describe_self(PeerArguments self, uint16_t port) {
  std::array<char, 256> host_name{};
  if (self.name.empty())
    self.name = gethostname(host_name.data(), host_name.size() - 1) == 0 && host_name[0] != 0
                    ? host_name.data()
                    : "peer";
  const bool behind_nat = !self.networks.empty() && lower_case(self.networks[0]) == "endpoint";
  const std::optional<OwnAddress> own = find_own_address();
  const std::string own_address = own ? own->address.text() : "";
  std::erase(self.endpoints, "");
  if (self.endpoints.empty() && !behind_nat && own) self.endpoints = {own_address};
  if (self.networks.empty() && self.endpoints.empty()) self.networks = {"endpoint"};
  if (self.networks.empty() && own &&
      !Address::parse(parse_host_port(self.endpoints.front(), port).host))
    self.networks = {own_address};
  return make_peer(self, port);
}

// Only what the user said: a guess is better made afresh.
std::string remembered(const PeerArguments& told, const PeerPolicy& self, uint16_t port) {
  Introduction kept;
  if (!told.name.empty()) kept.name = self.name;
  if (std::ranges::count(told.endpoints, "") < std::ssize(told.endpoints))
    kept.endpoints = self.endpoints;
  if (!told.networks.empty()) {
    kept.networks = self.networks;
    kept.behind_nat = self.behind_nat;
  }
  if (kept == Introduction{}) return "";
  return "\n# How `fectun peer self` describes this host to the other end.\n" +
         format_self(kept, port);
}

void print_introduction(PeerPolicy self, const PublicKey& key, bool relays) {
  self.public_keys = {key};
  std::string endpoints;
  for (const HostPort& each : self.endpoints) endpoints += " --endpoint " + shell_word(each.text());
  fmt::print(
      "At the other end, run as root:\n\n  fectun peer add {}{} --public-key {}{} --networks "
      "{}{}\n\n",
      self.name.starts_with('-') ? "--name=" : "", shell_word(self.name), encode_key(key),
      endpoints, fmt::join(network_texts(self), ","), relays ? " --relay" : "");
  fmt::print("or add this under `peers:` in its policy:\n\n{}", format_entry(self, 2));
  if (relays)
    fmt::print("\nand this under `protect:`\n\n{}", format_entry(meetings_rule(self.name), 2));
}

}  // namespace

int genkey() {
  struct stat output{};
  if (fstat(STDOUT_FILENO, &output) == 0 && S_ISREG(output.st_mode) &&
      (output.st_mode & S_IROTH) != 0) {
    fmt::print(
        stderr,
        "fectun: warning: others can read the file that this key goes to; run `chmod 600` on it\n");
  }
  fmt::print("{}\n", encode_key(generate_key_pair(system_random).secret));
  return 0;
}

int pubkey() {
  std::string input(4096, '\0');
  input.resize(std::cin.read(input.data(), std::ssize(input)).gcount());
  const std::optional<Secret> secret = decode_key(input);
  if (!secret)
    throw UserError(
        "standard input does not hold a key: that is 44 characters of Base64, as `fectun genkey` "
        "prints");
  fmt::print("{}\n", encode_key(KeyPair::from_secret(*secret).public_key));
  return 0;
}

int check(const std::string& policy_path, bool strict) {
  const auto [policy, warnings] = load_policy(policy_path);
  size_t warning_count = warnings.size();
  for (const std::string& warning : warnings) fmt::print(stderr, "{}\n", warning);
  // The key is often root's alone, or on another host: it is no fault of the policy.
  if (access(policy.private_key_file.c_str(), R_OK) == 0 || errno == ENOENT) {
    const bool exists = access(policy.private_key_file.c_str(), F_OK) == 0;
    try {
      load_identity(policy);
    } catch (const UserError& error) {
      warning_count += exists ? 1 : 0;
      fmt::print(stderr, "fectun: {}: {}\n",
                 exists ? "warning: `run` and `reload` will fail" : "note", error.what());
    }
  }
  if (strict && warning_count > 0)
    throw UserError(fmt::format("--strict: there {} {}", warning_count == 1 ? "is" : "are",
                                count_of(warning_count, "warning")));
  fmt::print("{}", format_policy(policy));
  return 0;
}

int init(const std::string& policy_path, const PeerArguments& self,
         const std::vector<std::string>& ports) {
  if (!is_vacant(policy_path)) {
    throw UserError(
        fmt::format("{} already exists, and is left as it is; `fectun peer self` prints what the "
                    "other end needs",
                    printable(policy_path)));
  }
  const PeerPolicy introduction = describe_self(self, kDefaultPort);
  std::vector<std::string> ranges;
  ranges.reserve(ports.size());
  for (const std::string& range : ports)
    ranges.push_back(parse_option("--ports", range, parse_port_range).text());

  if (const std::string missing = find_missing_support(); !missing.empty())
    throw UserError(fmt::format("this kernel will not do: {}; {}", missing, kKernelNeeds));

  const fs::path directory = fs::absolute(policy_path).lexically_normal().parent_path();
  const std::string key_path = directory / "private.key";
  std::error_code error;
  fs::create_directories(directory, error);
  if (access(directory.c_str(), W_OK) != 0) {
    throw UserError(
        fmt::format("cannot write in {}; run this with sudo, or name another place with --config",
                    printable(directory.string())));
  }
  const bool has_key = !is_vacant(key_path);
  if (!has_key)
    fill_vacancy(key_path, encode_key(generate_key_pair(system_random).secret) + '\n', 0600);
  const KeyPair identity = load_private_key(key_path);
  const uint16_t port =
      introduction.endpoints.empty() ? kDefaultPort : introduction.endpoints[0].port;
  // So that two policies on one host never share their state.
  const std::string state =
      directory / fs::path(policy_path).filename() == kDefaultPolicyPath
          ? ""
          : fmt::format("state_directory: {}\n", quote(std::string(directory / "state")));
  const std::string policy =
      fmt::format(kStarterPolicy, quote(key_path), state, port,
                  self.relay ? "\n# Relays the peers' calls to anyone.\nrelay: true\n" : "",
                  remembered(self, introduction, port), fmt::join(ranges, ", "));
  load_policy(policy_path, policy);
  fill_vacancy(policy_path, policy, 0644);
  fmt::print("{} the key {}\nWrote the policy {}\n\n", has_key ? "Kept" : "Wrote",
             printable(key_path), printable(policy_path));
  print_introduction(introduction, identity.public_key, self.relay);
  std::fflush(stdout);
  explain_guess(self);
  point_out_uplinks();
  return 0;
}

int peer_self(const std::string& policy_path, const PeerArguments& flags) {
  const Policy policy = load_policy(policy_path).policy;
  PeerArguments self = flags;
  if (self.name.empty()) self.name = policy.self.name;
  if (self.endpoints.empty()) self.endpoints = endpoint_texts(policy.self);
  if (self.networks.empty()) self.networks = network_texts(policy.self);
  print_introduction(describe_self(self, policy.listen_port),
                     load_private_key(policy.private_key_file).public_key,
                     policy.relay.has_value());
  if (self.endpoints.empty() && self.networks.empty()) {
    std::fflush(stdout);
    fmt::print(stderr,
               "fectun: note: the addresses are guessed; to correct them, pass --endpoint or "
               "--networks, or write them under `self` in the policy\n");
  }
  return 0;
}

}  // namespace fectun::cli
