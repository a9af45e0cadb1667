// Any text gives errors or a policy, and a policy prints as text that gives the same policy.
#include "tunnel/base/text.h"
#include "tunnel/policy/editor.h"
#include "tunnel/policy/loader.h"
#include "tunnel/policy/writer.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun;
  const std::string_view text(reinterpret_cast<const char*>(data), size);
  Diagnostics diagnostics;
  const Policy policy = parse_policy(text, "/etc", diagnostics);
  if (diagnostics.failed()) return 0;
  if (load_policy("/etc/policy", format_policy(policy)).policy != policy) std::abort();
  try {
    PeerPolicy peer;
    peer.public_keys = {PublicKey{}};
    for (size_t index = 0; index < policy.peers.size(); ++index) with_peer_removed(text, index);
    with_peer_added(text, peer);
  } catch (const UserError&) {
    // It may refuse an unusual layout, but must not crash on one.
  }
  return 0;
}
