#include "tunnel/linux/nft/batch.h"

#include <linux/netfilter/nfnetlink.h>

#include "tunnel/linux/nft/listing.h"

namespace fectun::nft {
namespace {

constexpr size_t kMaxMessageSize = 32768;
constexpr size_t kElementsPerMessage = 128;
constexpr int kTypeBits = 6;
constexpr uint16_t kDiscardPort = 9;

}  // namespace

void append_range(std::vector<Element>& elements, const Value& first, Value last) {
  elements.push_back({first});
  // The end is one past the last. A range that runs to the top has none.
  for (size_t at = last.size(); at-- > 0;) {
    if (++last[at] != 0) return elements.push_back({last, true});
  }
}

void append_range(std::vector<Element>& elements, const Network& network) {
  const Value first = value_of(network.address.bytes());
  Value last = first;
  for (int bit = network.prefix; bit < network.address.bits(); ++bit)
    last[bit / 8] |= 0x80 >> bit % 8;
  append_range(elements, first, last);
}

void Batch::add_table(bool is_owned) {
  append(NFT_MSG_NEWTABLE, NLM_F_CREATE | NLM_F_EXCL, "the table " + table_.name,
         [=](Attributes& out) {
           out.number(NFTA_TABLE_FLAGS, is_owned ? NFT_TABLE_F_OWNER : 0);
           if (!is_owned) out.bytes(NFTA_TABLE_USERDATA, notes_of_lasting_table());
         });
}

void Batch::delete_table() {
  append(NFT_MSG_DELTABLE, 0, "the table " + table_.name, [](Attributes&) {});
}

void Batch::add_chain(const std::string& chain, const std::optional<Hook>& hook) {
  append(NFT_MSG_NEWCHAIN, NLM_F_CREATE, "the chain " + chain, [&](Attributes& out) {
    out.identifier(NFTA_CHAIN_NAME, chain);
    if (!hook) return;
    out.text(NFTA_CHAIN_TYPE, "filter");
    out.nest(NFTA_CHAIN_HOOK, [&] {
      out.number(NFTA_HOOK_HOOKNUM, hook->number);
      out.number(NFTA_HOOK_PRIORITY, hook->priority);
      if (!hook->device.empty()) out.text(NFTA_HOOK_DEV, hook->device);
    });
  });
}

void Batch::delete_chain(const std::string& chain) {
  append(NFT_MSG_DELCHAIN, 0, "the chain " + chain,
         [&](Attributes& out) { out.identifier(NFTA_CHAIN_NAME, chain); });
}

void Batch::add_rule(const std::string& chain, const Rule& rule) {
  append(NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND, "a rule of the chain " + chain,
         [&](Attributes& out) {
           out.identifier(NFTA_RULE_CHAIN, chain);
           out.nest(NFTA_RULE_EXPRESSIONS, [&] { rule.write(out, table_.family == NFPROTO_INET); });
         });
}

void Batch::add_set(const std::string& set, const Key& key, const SetOptions& options) {
  const bool is_raw = table_.family == NFPROTO_NETDEV || key[0].type == kInteger;
  uint32_t type = 0;
  uint32_t size = 0;
  for (const Field& field : key) {
    type = type << kTypeBits | type_of(field, is_raw);
    size += key.size() == 1 ? field.size : (field.size + 3) / 4 * 4;
  }
  const Value notes = notes_of_set(key, options.value, is_raw);
  const auto flag = [](bool wanted, uint32_t bit) { return wanted ? bit : 0; };
  append(NFT_MSG_NEWSET, NLM_F_CREATE, "the set " + set, [&](Attributes& out) {
    out.identifier(NFTA_SET_NAME, set);
    out.number(NFTA_SET_ID, subjects_.size());
    out.number(NFTA_SET_KEY_TYPE, type);
    out.number(NFTA_SET_KEY_LEN, size);
    out.number(NFTA_SET_FLAGS, flag(options.ranges, NFT_SET_INTERVAL) |
                                   flag(options.value.has_value(), NFT_SET_MAP) |
                                   flag(options.size > 0, NFT_SET_EVAL) |
                                   flag(options.timeout > 0ms, NFT_SET_TIMEOUT));
    if (options.value) {
      out.number(NFTA_SET_DATA_TYPE, options.value->type);
      out.number(NFTA_SET_DATA_LEN, options.value->size);
    }
    if (options.timeout > 0ms) out.long_number(NFTA_SET_TIMEOUT, options.timeout / 1ms);
    if (options.size > 0)
      out.nest(NFTA_SET_DESC, [&] { out.number(NFTA_SET_DESC_SIZE, options.size); });
    if (!notes.empty()) out.bytes(NFTA_SET_USERDATA, notes);
  });
}

void Batch::add_expectation(const std::string& name, const Family& family) {
  append(NFT_MSG_NEWOBJ, NLM_F_CREATE, "the expectation " + name, [&](Attributes& out) {
    out.identifier(NFTA_OBJ_NAME, name);
    out.number(NFTA_OBJ_TYPE, NFT_OBJECT_CT_EXPECT);
    out.nest(NFTA_OBJ_DATA, [&] {
      out.bytes(NFTA_CT_EXPECT_L3PROTO, big_endian(family.number, 2));
      out.bytes(NFTA_CT_EXPECT_L4PROTO, Value{IPPROTO_SCTP});
      out.bytes(NFTA_CT_EXPECT_DPORT, big_endian(kDiscardPort, 2));
      out.bytes(NFTA_CT_EXPECT_TIMEOUT, native(1));
      out.bytes(NFTA_CT_EXPECT_SIZE, Value{0});
    });
  });
}

void Batch::add_elements(const std::string& set, std::span<const Element> elements) {
  change_elements(NFT_MSG_NEWSETELEM, set, elements);
}

void Batch::flush_set(const std::string& set) {
  append(NFT_MSG_DELSETELEM, 0, "the set " + set,
         [&](Attributes& out) { out.identifier(NFTA_SET_ELEM_LIST_SET, set); });
}

void Batch::add_element(const std::string& set, const Value& key) {
  add_elements(set, std::array{Element{key}});
}

void Batch::add_networks(const std::string& set, const Family& family,
                         std::span<const Network> networks) {
  std::vector<Element> ranges;
  for (const Network& network : networks) {
    if (network.address.is_v4() == family.v4) append_range(ranges, network);
  }
  add_set(set, {family.destination}, {.ranges = true});
  add_elements(set, ranges);
}

void Batch::change_element(const std::string& set, const Value& key, bool present) {
  change_elements(present ? NFT_MSG_NEWSETELEM : NFT_MSG_DELSETELEM, set, std::array{Element{key}});
}

std::string Batch::subject(uint32_t number) const {
  return number >= 1 && number <= subjects_.size() ? subjects_[number - 1]
                                                   : "the table " + table_.name;
}

void Batch::change_elements(nf_tables_msg_types type, const std::string& set,
                            std::span<const Element> elements) {
  const bool adds = type == NFT_MSG_NEWSETELEM;
  const auto write_element = [&](Attributes& out, const Element& element) {
    out.value(NFTA_SET_ELEM_KEY, element.key);
    if (element.ends_range) out.number(NFTA_SET_ELEM_FLAGS, NFT_SET_ELEM_INTERVAL_END);
  };
  while (!elements.empty()) {
    size_t count = std::min(elements.size(), kElementsPerMessage);
    if (count < elements.size() && elements[count].ends_range) ++count;
    append(type, adds ? NLM_F_CREATE : 0, "the set " + set, [&](Attributes& out) {
      out.identifier(NFTA_SET_ELEM_LIST_SET, set);
      out.nest(NFTA_SET_ELEM_LIST_ELEMENTS, [&] {
        for (const Element& element : elements.first(count))
          out.nest(NFTA_LIST_ELEM, [&] { write_element(out, element); });
      });
    });
    elements = elements.subspan(count);
  }
}

void Batch::append(nf_tables_msg_types type, uint16_t flags, std::string subject,
                   const std::function<void(Attributes&)>& fill) {
  subjects_.push_back(std::move(subject));
  // Zeroed, since libmnl leaves the padding after an attribute as it finds it.
  alignas(nlmsghdr) std::array<uint8_t, kMaxMessageSize> buffer{};
  nlmsghdr* message = mnl_nlmsg_put_header(buffer.data());
  message->nlmsg_type = NFNL_SUBSYS_NFTABLES << 8 | type;
  message->nlmsg_flags = NLM_F_REQUEST | flags;
  message->nlmsg_seq = subjects_.size();
  static_cast<nfgenmsg*>(mnl_nlmsg_put_extra_header(message, sizeof(nfgenmsg)))->nfgen_family =
      table_.family;
  Attributes out(message);
  // Every kind of message has the table's name as its first attribute.
  out.text(NFTA_TABLE_NAME, stored_name(table_.name));
  fill(out);
  messages_.insert(messages_.end(), buffer.begin(), buffer.begin() + message->nlmsg_len);
}

}  // namespace fectun::nft
