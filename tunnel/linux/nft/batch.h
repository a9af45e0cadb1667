// Changes to nftables tables, which the kernel makes all together or not at all.
#pragma once

#include <span>

#include "tunnel/linux/nft/rule.h"

namespace fectun::nft {

struct TableName {
  uint8_t family;  // NFPROTO_INET or NFPROTO_NETDEV
  std::string name;

  auto operator<=>(const TableName&) const = default;
};

struct Hook {
  uint32_t number;
  int priority;
  std::string device{};  // in the family netdev
};

struct SetOptions {
  bool ranges = false;
  std::optional<Field> value{};  // a map for Rule::assign()
  // With a size, rules fill the set. With a timeout too, it forgets.
  uint32_t size = 0;
  Duration timeout{};
};

struct Element {
  Value key;
  bool ends_range = false;
};
// The elements that stand for all values from `first` to `last`.
void append_range(std::vector<Element>& elements, const Value& first, Value last);
void append_range(std::vector<Element>& elements, const Network& network);

class Batch {
 public:
  explicit Batch(TableName table) : table_(std::move(table)) {}

  // The changes that follow are to this table.
  void turn_to(TableName table) { table_ = std::move(table); }

  // An owned table belongs to the socket that commits it: other programs cannot change or flush it,
  // and the kernel removes it when that socket closes.
  void add_table(bool is_owned = true);
  void delete_table();
  void add_chain(const std::string& chain, const std::optional<Hook>& hook = std::nullopt);
  void delete_chain(const std::string& chain);
  void add_rule(const std::string& chain, const Rule& rule);
  void add_set(const std::string& set, const Key& key, const SetOptions& options = {});
  // One that comes to nothing. Most kernels then expect no packet at all, though `nft` cannot load
  // that again; the newest expect SCTP to the discard port, for a tick.
  void add_expectation(const std::string& name, const Family& family);
  void add_elements(const std::string& set, std::span<const Element> elements);
  void flush_set(const std::string& set);
  void add_element(const std::string& set, const Value& key);
  // Adds those of that family, which must be disjoint. It makes the set if there is none.
  void add_networks(const std::string& set, const Family& family,
                    std::span<const Network> networks);
  void change_element(const std::string& set, const Value& key, bool present);

  bool empty() const { return subjects_.empty(); }
  // Netlink messages, numbered from 1.
  Bytes messages() const { return messages_; }
  // What that message does, for an error.
  std::string subject(uint32_t number) const;

 private:
  void append(nf_tables_msg_types type, uint16_t flags, std::string subject,
              const std::function<void(Attributes&)>& fill);
  void change_elements(nf_tables_msg_types type, const std::string& set,
                       std::span<const Element> elements);

  TableName table_;
  std::vector<uint8_t> messages_;
  std::vector<std::string> subjects_;
};

}  // namespace fectun::nft
