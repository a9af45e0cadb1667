// Whether one peer is up, and when and where a handshake with it starts.
#pragma once

#include <optional>
#include <vector>

#include "tunnel/engine/session/backoff.h"
#include "tunnel/engine/session/dialer.h"
#include "tunnel/engine/session/duplicate_key_check.h"
#include "tunnel/engine/session/handshaker.h"

namespace fectun {

// `calls_miss_peer` says that flows are being probed for the peer, and that none reaches it.
class Session {
 public:
  Session(HandshakeContext& context, const PeerPolicy& policy, const LocalLinks& links,
          Keyring& keyring, Paths& paths, PeerLog& log);

  Handshaker& handshaker() { return handshaker_; }
  bool is_up() const { return state_ == PeerState::kUp; }
  // We have said goodbye.
  bool is_leaving() const { return leaving_; }
  // That of the keys in use. The peer must have been up.
  const wire::Greeting& greeting() const { return *greeting_; }

  // Each returns whether that was a change.
  bool go_up(Time now);
  bool go_down(std::string_view reason, Time now);
  void say_goodbye(Time now);
  void stay() { leaving_ = false; }

  // Whether these keys are those of another daemon than the one that we know.
  bool is_newcomer(const SessionKeys& keys) const {
    return !greeting_ || keys.remote.instance != greeting_->instance;
  }
  // Whether that daemon takes the known one's place. It does not while the known one answers.
  bool accepts_newcomer(const Endpoint& from, bool calls_miss_peer, Time now);
  void on_restart(const wire::Greeting& greeting) { greeting_ = greeting; }
  // An authentic datagram has come.
  void on_heard(Time now);
  // It has put new keys to use.
  void on_confirmed(bool we_dialled);
  // The newest datagram on a path has come by this route. Returns whether its address is new.
  bool follow(Path& path, const Route& route, Paths::Trust trust, Time now);

  // Before the paths are flushed: drops the keys that have expired, and a needless handshake.
  void expire(Time now);
  // After that: starts or repeats a handshake if one is due. Returns when the next is.
  Time run_timers(bool calls_miss_peer, Time now);

  // With `greets_again`, a handshake tells the peer what has changed.
  void apply_policy(bool keys_changed, bool greets_again);
  void set_addresses(const HostPort& endpoint, std::vector<Endpoint> addresses);
  bool knows(const HostPort& endpoint) const { return dialer_.knows(endpoint); }
  // Those of the policy's endpoints.
  const std::vector<Endpoint>& addresses() const { return dialer_.addresses(); }
  void describe(PeerStatus& status) const;

 private:
  const Route& route() const { return paths_.active().route(); }
  void list_addresses();
  Time next_handshake(bool calls_miss_peer, Time now) const;
  void shake_hands(bool calls_miss_peer, Time now);
  Time gives_up_dialling() const;
  bool is_urgent(Time when) const { return is_up() || paths_.pings().is_wanted(when); }
  bool is_at_endpoint() const;
  bool redials(bool calls_miss_peer, Time now) const;

  HandshakeContext& context_;
  const PeerPolicy& policy_;
  const LocalLinks& links_;
  Keyring& keyring_;
  Paths& paths_;
  PeerLog& log_;
  Handshaker handshaker_;
  Dialer dialer_;
  Backoff backoff_;
  Redial redial_;
  DuplicateKeyCheck duplicate_key_;

  PeerState state_ = PeerState::kConnecting;
  Time down_since_ = kLongAgo;
  Time last_attempt_ = kLongAgo;
  bool leaving_ = false;
  bool wants_new_keys_ = false;
  bool seeks_newcomer_ = false;  // the handshake under way asks whether the peer has restarted
  std::optional<wire::Greeting> greeting_;
  std::optional<Duplicate> duplicate_;
  Throttle duplicate_warnings_{10min};
  Throttle handovers_{10s};
  Throttle move_notices_{5s};
};

}  // namespace fectun
