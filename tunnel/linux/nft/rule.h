// One nftables rule: tests and actions, which run in order until a test fails.
#pragma once

#include <functional>

#include "estimator/time.h"
#include "tunnel/linux/nft/attributes.h"

namespace fectun::nft {

class Rule {
 public:
  Rule& is(const Field& field, const Value& value) { return compare(field, NFT_CMP_EQ, value); }
  Rule& is_not(const Field& field, const Value& value) {
    return compare(field, NFT_CMP_NEQ, value);
  }
  Rule& masked_is(const Field& field, const Value& mask, const Value& value);
  Rule& has_any(const Field& field, const Value& bits);
  Rule& between(const Field& field, const Value& first, const Value& last);
  Rule& in(const Key& key, const std::string& set) { return look_up(key, set, 0, std::nullopt); }
  Rule& not_in(const Key& key, const std::string& set) {
    return look_up(key, set, NFT_LOOKUP_F_INV, std::nullopt);
  }
  // `field` is a device's index.
  Rule& is_device(const Field& field, uint32_t index);
  // These two are for tables of the family inet.
  Rule& of(const Family& family);
  Rule& udp() { return is(kProtocol, {IPPROTO_UDP}); }

  // Each adds the key to a dynamic set, or renews it there. A full set fails the rule.
  Rule& remember(const Key& key, const std::string& set);
  Rule& remember(const Key& key, const std::string& map, const Field& value);
  Rule& remember_for(const Key& key, const std::string& set, Duration timeout);
  Rule& count_each(const Key& key, const std::string& set);
  // Also fails unless packets with this key come faster than this.
  Rule& exceeds(const Key& key, const std::string& set, unsigned per_second, unsigned burst);

  Rule& assign(const Field& field, const Value& value);
  Rule& assign(const Field& field, const Key& key, const std::string& map);
  Rule& count();
  // Gives the packet's new connection an expectation that Batch::add_expectation() has named.
  Rule& expect(const std::string& name);
  // Sends the packet's first bytes to a PacketLog.
  Rule& log(uint16_t group, const std::string& prefix);

  Rule& accept() { return verdict(NF_ACCEPT); }
  Rule& drop() { return verdict(NF_DROP); }
  // Answers with ICMP, as a closed port does.
  Rule& refuse();
  Rule& jump(const std::string& chain) { return verdict(NFT_JUMP, chain); }
  Rule& go_to(const std::string& chain) { return verdict(NFT_GOTO, chain); }
  Rule& go_back() { return verdict(NFT_RETURN); }
  Rule& forward_to(unsigned device);

  // `is_inet` is for a table of that family.
  void write(Attributes& out, bool is_inet) const;

 private:
  using Fill = std::function<void(Attributes&)>;

  Rule& add(const char* name, Fill fill);
  // Returns the first register after those that it fills.
  uint32_t load(const Key& key, uint32_t first = NFT_REG32_00);
  Rule& load(const Value& value);
  Rule& store(const Field& field);
  Rule& mask(const Value& keep, const Value& flip);
  Rule& compare(nft_cmp_ops operation, const Value& value);
  Rule& compare(const Field& field, nft_cmp_ops operation, const Value& value);
  Rule& look_up(const Key& key, const std::string& set, uint32_t flags,
                std::optional<uint32_t> result);
  Rule& update(const std::string& set, const Fill& more);
  Rule& verdict(int code, const std::string& chain = "");

  std::vector<std::pair<const char*, Fill>> expressions_;
  bool names_family_ = false;
  const Family* addresses_ = nullptr;  // the family of those that it reads
};

}  // namespace fectun::nft
