#include "tunnel/daemon/daemon.h"

#include <fmt/format.h>
#include <sys/epoll.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include <csignal>

#include "tunnel/daemon/control.h"
#include "tunnel/daemon/data_plane.h"
#include "tunnel/daemon/resolver.h"
#include "tunnel/policy/loader.h"
#include "tunnel/policy/writer.h"

namespace fectun {
namespace {

// Feeds both systemd's watchdog and the capture's lease.
constexpr Duration kTick = 500ms;
// Routing changes come in bursts; one repair answers them all.
constexpr Duration kRepairDelay = 50ms;

struct Settings {
  LoadedPolicy loaded;
  KeyPair identity;
  std::string digest;
};

Settings load_settings(const std::string& path) {
  const LoadedPolicy loaded = load_policy(path);
  return {loaded, load_identity(loaded.policy), digest_of(loaded.policy)};
}

// Before any thread starts, so that all inherit the mask.
FileDescriptor take_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGTERM, SIGINT, SIGHUP, SIGPIPE}) sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return FileDescriptor(
      checked(signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC), "watch signals"));
}

class Daemon {
 public:
  Daemon(std::string policy_path, const Settings& settings)
      : policy_path_(std::move(policy_path)),
        plane_(settings.loaded.policy, settings.identity, events_.get(), logger_),
        resolver_(plane_.engine(), mailbox_, logger_),
        control_(settings.loaded.policy.control_socket,
                 std::bind_front(answer_control, std::cref(actions_))) {
    for (const int fd : {signals_.get(), mailbox_->fd(), plane_.monitor_fd(), plane_.log_fd(),
                         plane_.links_fd()}) {
      epoll_event event{EPOLLIN, {.fd = fd}};
      if (fd >= 0)
        checked(epoll_ctl(events_.get(), EPOLL_CTL_ADD, fd, &event), "watch a descriptor");
    }
  }
  Daemon(const Daemon&) = delete;
  Daemon& operator=(const Daemon&) = delete;
  // A server's thread may be waiting on the mailbox, and could then never be joined.
  ~Daemon() { mailbox_->close(); }

  void run(const Settings& settings) {
    apply(settings);
    const Snapshot first = plane_.snapshot(false);
    logger_.log(
        Severity::kNotice,
        fmt::format("version {} is listening on UDP port {}, with {} on {}; its public key is {}",
                    FECTUN_VERSION, first.listen_port, name_of(first.io), first.interface,
                    encode_key(first.engine.public_key)));
    for (const PeerPolicy& peer : policy().peers) {
      logger_.log(Severity::kInfo, fmt::format("peer {}: waiting for {}", quote(peer.name),
                                               peer.endpoints.empty()
                                                   ? "it to connect"
                                                   : "an answer from " + peer.endpoints[0].text()));
    }
    sd_notify(0, "READY=1");
    while (!stopping_) {
      if (plane_.now() >= next_tick_) tick();
      if (plane_.now() >= next_repair_) {
        next_repair_ = kNever;
        plane_.repair_routing();
      }
      if (plane_.step(std::min(next_tick_, next_repair_))) handle_events();
    }
    sd_notify(0, "STOPPING=1\nWATCHDOG=1");
    mailbox_->close();
    plane_.stop();
    logger_.log(Severity::kNotice, "stopped");
  }

 private:
  const Policy& policy() { return plane_.engine().policy(); }

  void tick() {
    next_tick_ = plane_.now() + kTick;
    plane_.tick();
    resolver_.poll(plane_.now());
    sd_notifyf(0, "WATCHDOG=1\nSTATUS=%zu of %zu peers up", plane_.engine().peers_up(),
               policy().peers.size());
  }

  void handle_events() {
    std::array<epoll_event, 5> ready{};
    const int count = epoll_wait(events_.get(), ready.data(), ready.size(), 0);
    for (const epoll_event& event : std::span(ready).first(std::max(count, 0))) {
      const int fd = event.data.fd;
      if (fd == plane_.log_fd()) plane_.show_log();
      if (fd == plane_.links_fd()) plane_.follow_links();
      if (fd == signals_.get()) read_signals();
      if (fd == mailbox_->fd()) mailbox_->run_tasks();
      if (fd == plane_.monitor_fd() && plane_.read_network_changes())
        next_repair_ = std::min(next_repair_, plane_.now() + kRepairDelay);
    }
    if (reload_wanted_ && !reloading_) start_reload();
  }

  void read_signals() {
    signalfd_siginfo signal{};
    while (read(signals_.get(), &signal, sizeof signal) == sizeof signal) {
      if (signal.ssi_signo == SIGHUP) reload_wanted_ = true;
      if (signal.ssi_signo == SIGTERM || signal.ssi_signo == SIGINT) stopping_ = true;
    }
  }

  // Reading a large policy takes a while, so it never happens on the packet loop.
  void start_reload() {
    reload_wanted_ = false;
    reloading_ = true;
    std::thread([this, mailbox = mailbox_, path = policy_path_] {
      mailbox->post([this, settings = load_now(path)] {
        reloading_ = false;
        try {
          finish_reload(settings);
        } catch (const UserError&) {
          // It is in the log, and a signal has no one else to tell.
        }
      });
    }).detach();
  }

  // Holds either the settings or the error.
  static std::shared_future<Settings> load_now(const std::string& path) {
    std::shared_future<Settings> settings = std::async(std::launch::deferred, load_settings, path);
    settings.wait();
    return settings;
  }

  std::string finish_reload(const std::shared_future<Settings>& settings) {
    try {
      apply(settings.get());
    } catch (const UserError& error) {
      const std::string message = fmt::format(
          "{}\nthe reload was refused, and the old policy stays in force", error.what());
      logger_.log(Severity::kError, message);
      throw UserError(message);
    }
    logger_.log(Severity::kNotice, "reloaded " + printable(policy_path_));
    return fmt::format("{}", fmt::join(settings.get().loaded.warnings, "\n"));
  }

  void apply(const Settings& settings) {
    const Policy& wanted = settings.loaded.policy;
    const auto keep = [&](auto member, std::string_view key) {
      if (wanted.*member != policy().*member)
        throw UserError(fmt::format("{} cannot change in a reload; restart fectun instead", key));
    };
    keep(&Policy::listen_port, "listen_port");
    keep(&Policy::interface, "interface");
    keep(&Policy::control_socket, "control_socket");
    keep(&Policy::io, "io");
    keep(&Policy::capture, "capture");

    const bool moves_metrics = !metrics_ || wanted.metrics != policy().metrics;
    std::unique_ptr<HttpServer> metrics;
    if (moves_metrics && wanted.metrics) {
      metrics = std::make_unique<HttpServer>(*wanted.metrics,
                                             std::bind_front(answer_metrics, std::cref(actions_)));
    }
    try {
      plane_.apply_policy(wanted, settings.identity);
    } catch (const UserError&) {
      retire(std::move(metrics));
      throw;
    }
    if (moves_metrics) retire(std::exchange(metrics_, std::move(metrics)));
    resolver_.apply_policy();
    policy_digest_ = settings.digest;
    next_tick_ = kLongAgo;
    for (const std::string& warning : settings.loaded.warnings)
      logger_.log(Severity::kNotice, warning);
  }

  // Its thread may be waiting for this one to answer a request, so another has to stop it.
  void retire(std::unique_ptr<HttpServer> server) {
    std::erase_if(retiring_, [](const std::future<void>& each) {
      return each.wait_for(0s) == std::future_status::ready;
    });
    if (server)
      retiring_.push_back(
          std::async(std::launch::async, [old = std::move(server)]() mutable { old.reset(); }));
  }

  Snapshot snapshot(bool with_flows) {
    Snapshot snapshot = plane_.snapshot(with_flows);
    snapshot.policy_digest = policy_digest_;
    for (const PeerPolicy& peer : policy().peers) {
      if (std::string problem = resolver_.problem(peer.name); !problem.empty())
        snapshot.dns_problems[peer.name] = std::move(problem);
    }
    return snapshot;
  }

  std::string policy_path_;
  std::string policy_digest_;
  FileDescriptor signals_ = take_signals();
  FileDescriptor events_{checked(epoll_create1(EPOLL_CLOEXEC), "create an epoll instance")};
  Logger logger_;
  std::shared_ptr<Mailbox> mailbox_ = std::make_shared<Mailbox>();
  DataPlane plane_;
  Resolver resolver_;
  // These run on the servers' threads.
  const ControlActions actions_{
      [this](bool with_flows) {
        return mailbox_->call([this, with_flows] { return snapshot(with_flows); });
      },
      [this] {
        return mailbox_->call(
            [this, settings = load_now(policy_path_)] { return finish_reload(settings); });
      }};
  HttpServer control_;
  std::unique_ptr<HttpServer> metrics_;
  std::vector<std::future<void>> retiring_;
  Time next_tick_ = kLongAgo;
  Time next_repair_ = kNever;
  bool reload_wanted_ = false;
  bool reloading_ = false;
  bool stopping_ = false;
};

}  // namespace

void run_daemon(const std::string& policy_path) {
  const Settings settings = load_settings(policy_path);
  std::make_unique<Daemon>(policy_path, settings)->run(settings);
}

}  // namespace fectun
