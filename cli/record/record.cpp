// `fectun record HOST`: from the arguments to the link files.
#include <fmt/format.h>
#include <net/if.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <set>

#include "cli/commands.h"
#include "cli/files.h"
#include "cli/progress.h"
#include "cli/record/caller.h"
#include "tunnel/linux/names.h"
#include "tunnel/policy/values.h"

namespace fectun::cli {
namespace {

namespace fs = std::filesystem;
using sim::Direction;

constexpr std::array kStopSignals{SIGINT, SIGTERM, SIGHUP};

std::vector<std::string> choose_devices(const RecordArguments& arguments) {
  if (arguments.devices.size() > kMaxLinks)
    throw UserError(fmt::format("--device: the limit is {} links", kMaxLinks));
  for (const std::string& device : arguments.devices) {
    if (if_nametoindex(device.c_str()) == 0)
      throw UserError(fmt::format("--device: there is no {}; `ip link` lists them", quote(device)));
    if (std::ranges::count(arguments.devices, device) > 1)
      throw UserError(fmt::format("--device: {} is given twice", quote(device)));
  }
  return arguments.devices.empty() ? std::vector<std::string>(1) : arguments.devices;
}

// Before the recording, so that it is not made in vain.
std::vector<std::string> choose_files(std::vector<std::string> files,
                                      std::span<const std::string> devices) {
  if (files.empty()) {
    for (const std::string& device : devices)
      files.push_back((device.empty() ? "link" : device) + ".txt");
  }
  std::set<fs::path> distinct;
  for (const std::string& file : files) distinct.insert(fs::weakly_canonical(fs::absolute(file)));
  if (files.size() != devices.size() || distinct.size() != files.size())
    throw UserError("--output: give a file of its own for each link, or none at all");
  for (const std::string& file : files) {
    std::error_code error;
    if (fs::exists(fs::symlink_status(file, error))) {
      throw UserError(fmt::format("{} already exists; move it away, or name another with --output",
                                  printable(file)));
    }
    check_can_create(file);
  }
  return files;
}

void hold_stop_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : kStopSignals) sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
}

bool is_told_to_stop() {
  sigset_t pending;
  sigpending(&pending);
  return std::ranges::any_of(kStopSignals,
                             [&](int number) { return sigismember(&pending, number) == 1; });
}

// One for all links, since `sim` plays them against each other.
Direction worse_direction(std::span<const Caller::Link> links) {
  double lead = 0;
  for (const Caller::Link& link : links)
    lead += bad_share(link.log, Direction::kOut) - bad_share(link.log, Direction::kBack);
  return lead >= 0 ? Direction::kOut : Direction::kBack;
}

// In case the file has come into being during the recording.
std::string free_name(const std::string& file) {
  std::string name = file;
  for (int number = 1; access(name.c_str(), F_OK) == 0; ++number)
    name = fmt::format("{}.{}", file, number);
  return name;
}

// Returns a line about it.
std::string save(const Caller::Link& link, Direction direction, const std::string& file) {
  const sim::Recording recording = recording_of(link.log, direction);
  const std::string way = fmt::format("{} {}{}", direction == Direction::kOut ? "to" : "from",
                                      link.remote.value_or(Endpoint{}).address.text(),
                                      link.device.empty() ? "" : " by " + printable(link.device));
  create_file(file,
              fmt::format("# Each 10 ms {}: the delay in ms, or x for lost.\n{}", way,
                          format_recording(recording)),
              0666);
  return fmt::format(
      "{}: {:.1f} s {}, at {:.1f} ms one way. Lost or over 100 ms late: {:.2f}% out, {:.2f}% "
      "back.\n",
      printable(file), to_seconds(recording.length()), way,
      to_milliseconds(recording.median_delay()), 100 * bad_share(link.log, Direction::kOut),
      100 * bad_share(link.log, Direction::kBack));
}

}  // namespace

int record(const RecordArguments& arguments) {
  const Code code = parse_option("--code", arguments.code, parse_code);
  const HostPort host = parse_option("the other end", arguments.host,
                                     [](auto text) { return parse_host_port(text, kDefaultPort); });
  const std::vector<std::string> devices = choose_devices(arguments);
  const std::vector<std::string> files = choose_files(arguments.outputs, devices);
  const Resolved resolved = resolve(host);
  if (resolved.addresses.empty()) throw UserError(resolved.problem);

  Caller caller(devices, code);
  caller.greet(resolved.addresses);
  hold_stop_signals();
  fmt::print(stderr, "Recording for {:g} s, at 160 kbit/s each way. Ctrl-C ends it sooner.\n",
             arguments.duration_s);
  {
    Progress progress;
    caller.record(from_milliseconds(1000 * arguments.duration_s), [&](double done) {
      progress.show("recording", done);
      return done == 0 || !is_told_to_stop();
    });
  }

  const std::span<const Caller::Link> links = caller.links();
  const Direction direction = worse_direction(links);
  std::string summary;
  std::string flags;
  for (size_t index = 0; index < links.size(); ++index) {
    const std::string file = free_name(files[index]);
    summary += save(links[index], direction, file);
    flags += " --link " + shell_word(file);
  }
  fmt::print(
      "{}\nThat is the worse direction. To see what fectun would do there:\n\n  fectun sim{} "
      "--interval-ms 20 --size 172 --scheme auto\n",
      summary, flags);
  const int64_t last_echo =
      std::ranges::max_element(links, {}, &Caller::Link::last_echo)->last_echo;
  if (const int64_t silent = std::ssize(links[0].log) - 1 - last_echo; silent > 0) {
    std::fflush(stdout);
    fmt::print(
        stderr,
        "fectun: warning: the other end fell silent {:.1f} s before the end, which counts as "
        "loss; if it was stopped, delete the last {}\n",
        to_seconds(silent * sim::kSlot), count_of(silent, "line"));
  }
  return 0;
}

}  // namespace fectun::cli
