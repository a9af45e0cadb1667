#include "tunnel/linux/nft/rule.h"

namespace fectun::nft {
namespace {

// Every test and action starts afresh from this register.
constexpr uint32_t kRegister = NFT_REG32_00;

void write_payload_place(Attributes& out, const Field& field) {
  static_assert(int{Field::kLink} == NFT_PAYLOAD_LL_HEADER &&
                int{Field::kNetwork} == NFT_PAYLOAD_NETWORK_HEADER &&
                int{Field::kTransport} == NFT_PAYLOAD_TRANSPORT_HEADER);
  out.number(NFTA_PAYLOAD_BASE, field.source);
  out.number(NFTA_PAYLOAD_OFFSET, field.at);
  out.number(NFTA_PAYLOAD_LEN, field.size);
}

}  // namespace

Rule& Rule::masked_is(const Field& field, const Value& bits, const Value& value) {
  load(Key{field});
  return mask(bits, Value(bits.size())).compare(NFT_CMP_EQ, value);
}

Rule& Rule::has_any(const Field& field, const Value& bits) {
  load(Key{field});
  return mask(bits, Value(bits.size())).compare(NFT_CMP_NEQ, Value(bits.size()));
}

Rule& Rule::between(const Field& field, const Value& first, const Value& last) {
  return compare(field, NFT_CMP_GTE, first).compare(NFT_CMP_LTE, last);
}

Rule& Rule::of(const Family& family) {
  names_family_ = true;
  return is(kFamily, {family.number});
}

Rule& Rule::remember(const Key& key, const std::string& set) {
  load(key);
  return update(set, [](Attributes&) {});
}

Rule& Rule::remember(const Key& key, const std::string& map, const Field& value) {
  const uint32_t data = load(key);
  load({value}, data);
  return update(map, [=](Attributes& out) { out.number(NFTA_DYNSET_SREG_DATA, data); });
}

Rule& Rule::remember_for(const Key& key, const std::string& set, Duration timeout) {
  load(key);
  return update(set, [=](Attributes& out) { out.long_number(NFTA_DYNSET_TIMEOUT, timeout / 1ms); });
}

Rule& Rule::count_each(const Key& key, const std::string& set) {
  load(key);
  return update(set, [](Attributes& out) { out.expression(NFTA_DYNSET_EXPR, "counter", [] {}); });
}

Rule& Rule::exceeds(const Key& key, const std::string& set, unsigned per_second, unsigned burst) {
  load(key);
  return update(set, [=](Attributes& out) {
    out.expression(NFTA_DYNSET_EXPR, "limit", [&] {
      out.long_number(NFTA_LIMIT_RATE, per_second);
      out.long_number(NFTA_LIMIT_UNIT, 1);
      out.number(NFTA_LIMIT_BURST, burst);
      out.number(NFTA_LIMIT_TYPE, NFT_LIMIT_PKTS);
      out.number(NFTA_LIMIT_FLAGS, NFT_LIMIT_F_INV);
    });
  });
}

Rule& Rule::assign(const Field& field, const Value& value) {
  return load(value).store(field);
}

Rule& Rule::assign(const Field& field, const Key& key, const std::string& map) {
  return look_up(key, map, 0, kRegister).store(field);
}

Rule& Rule::count() {
  return add("counter", [](Attributes&) {});
}

Rule& Rule::expect(const std::string& name) {
  return add("objref", [=](Attributes& out) {
    out.number(NFTA_OBJREF_IMM_TYPE, NFT_OBJECT_CT_EXPECT);
    out.identifier(NFTA_OBJREF_IMM_NAME, name);
  });
}

Rule& Rule::log(uint16_t group, const std::string& prefix) {
  return add("log", [=](Attributes& out) {
    out.bytes(NFTA_LOG_GROUP, big_endian(group, 2));
    out.text(NFTA_LOG_PREFIX, prefix);
  });
}

Rule& Rule::refuse() {
  return add("reject", [](Attributes& out) {
    out.number(NFTA_REJECT_TYPE, NFT_REJECT_ICMPX_UNREACH);
    out.bytes(NFTA_REJECT_ICMP_CODE, Value{NFT_REJECT_ICMPX_PORT_UNREACH});
  });
}

// A counter that never leaves the index is a constant which `nft list` prints as a number.
Rule& Rule::forward_to(unsigned device) {
  add("numgen", [=](Attributes& out) {
    out.number(NFTA_NG_DREG, kRegister);
    out.number(NFTA_NG_TYPE, NFT_NG_INCREMENTAL);
    out.number(NFTA_NG_MODULUS, 1);
    out.number(NFTA_NG_OFFSET, device);
  });
  return add("fwd", [](Attributes& out) { out.number(NFTA_FWD_SREG_DEV, kRegister); });
}

void Rule::write(Attributes& out, bool is_inet) const {
  // Only after this test does `nft list` know an address for one, as its set does.
  if (is_inet && addresses_ != nullptr && !names_family_) Rule().of(*addresses_).write(out, false);
  for (const auto& each : expressions_)
    out.expression(NFTA_LIST_ELEM, each.first, [&] { each.second(out); });
}

Rule& Rule::add(const char* name, Fill fill) {
  expressions_.emplace_back(name, std::move(fill));
  return *this;
}

uint32_t Rule::load(const Key& key, uint32_t first) {
  for (const Field& field : key) {
    const auto by_name = [&](const char* name, uint16_t key_type, uint16_t register_type) {
      add(name, [=](Attributes& out) {
        out.number(key_type, field.at);
        out.number(register_type, first);
        if (field.direction) out.bytes(NFTA_CT_DIRECTION, Value{*field.direction});
      });
    };
    if (field.source == Field::kMeta) {
      by_name("meta", NFTA_META_KEY, NFTA_META_DREG);
    } else if (field.source == Field::kRoute) {
      by_name("rt", NFTA_RT_KEY, NFTA_RT_DREG);
    } else if (field.source == Field::kConntrack) {
      by_name("ct", NFTA_CT_KEY, NFTA_CT_DREG);
    } else {
      if (field.type == kIpv4Address || field.type == kIpv6Address)
        addresses_ = &kFamilies[field.type == kIpv4Address ? 0 : 1];
      add("payload", [=](Attributes& out) {
        write_payload_place(out, field);
        out.number(NFTA_PAYLOAD_DREG, first);
      });
    }
    first += (field.size + 3) / 4;
  }
  return first;
}

Rule& Rule::load(const Value& value) {
  return add("immediate", [=](Attributes& out) {
    out.number(NFTA_IMMEDIATE_DREG, kRegister);
    out.value(NFTA_IMMEDIATE_DATA, value);
  });
}

Rule& Rule::store(const Field& field) {
  return add(field.source == Field::kMeta ? "meta" : "payload", [=](Attributes& out) {
    if (field.source == Field::kMeta) {
      out.number(NFTA_META_KEY, field.at);
      out.number(NFTA_META_SREG, kRegister);
    } else {
      write_payload_place(out, field);
      out.number(NFTA_PAYLOAD_SREG, kRegister);
    }
  });
}

Rule& Rule::mask(const Value& keep, const Value& flip) {
  return add("bitwise", [=](Attributes& out) {
    out.number(NFTA_BITWISE_SREG, kRegister);
    out.number(NFTA_BITWISE_DREG, kRegister);
    out.number(NFTA_BITWISE_LEN, keep.size());
    out.value(NFTA_BITWISE_MASK, keep);
    out.value(NFTA_BITWISE_XOR, flip);
  });
}

Rule& Rule::compare(nft_cmp_ops operation, const Value& value) {
  return add("cmp", [=](Attributes& out) {
    out.number(NFTA_CMP_SREG, kRegister);
    out.number(NFTA_CMP_OP, operation);
    out.value(NFTA_CMP_DATA, value);
  });
}

Rule& Rule::compare(const Field& field, nft_cmp_ops operation, const Value& value) {
  load(Key{field});
  return compare(operation, value);
}

// With a high bit flipped it is no device's index, so `nft list` prints a number, and not a name.
Rule& Rule::is_device(const Field& field, uint32_t index) {
  constexpr uint32_t kFlipped = 1U << 30;
  load(Key{field});
  return mask(native(~0U), native(kFlipped)).compare(NFT_CMP_EQ, native(index ^ kFlipped));
}

Rule& Rule::look_up(const Key& key, const std::string& set, uint32_t flags,
                    std::optional<uint32_t> result) {
  load(key);
  return add("lookup", [=](Attributes& out) {
    out.identifier(NFTA_LOOKUP_SET, set);
    out.number(NFTA_LOOKUP_SREG, kRegister);
    if (result) out.number(NFTA_LOOKUP_DREG, *result);
    if (flags != 0) out.number(NFTA_LOOKUP_FLAGS, flags);
  });
}

Rule& Rule::update(const std::string& set, const Fill& more) {
  return add("dynset", [=](Attributes& out) {
    out.identifier(NFTA_DYNSET_SET_NAME, set);
    out.number(NFTA_DYNSET_OP, NFT_DYNSET_OP_UPDATE);
    out.number(NFTA_DYNSET_SREG_KEY, kRegister);
    more(out);
  });
}

Rule& Rule::verdict(int code, const std::string& chain) {
  return add("immediate", [=](Attributes& out) {
    out.number(NFTA_IMMEDIATE_DREG, NFT_REG_VERDICT);
    out.verdict(NFTA_IMMEDIATE_DATA, code, chain);
  });
}

}  // namespace fectun::nft
