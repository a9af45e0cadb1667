// nftables' ways of writing netlink attributes.
#pragma once

#include <libmnl/libmnl.h>

#include <string>

#include "tunnel/linux/nft/fields.h"

namespace fectun::nft {

class Attributes {
 public:
  explicit Attributes(nlmsghdr* message) : message_(message) {}

  void number(uint16_t type, uint32_t value) { bytes(type, big_endian(value, 4)); }
  void long_number(uint16_t type, uint64_t value) { bytes(type, big_endian(value, 8)); }
  void text(uint16_t type, const std::string& text) {
    mnl_attr_put_strz(message_, type, text.c_str());
  }
  // The name of a chain, set or object. With its last character it is none of the words of `nft`.
  void identifier(uint16_t type, const std::string& name) { text(type, name + '_'); }
  void bytes(uint16_t type, Bytes bytes) {
    mnl_attr_put(message_, type, bytes.size(), bytes.data());
  }

  template <typename Fill>
  void nest(uint16_t type, Fill&& fill) {
    nlattr* start = mnl_attr_nest_start(message_, type);
    fill();
    mnl_attr_nest_end(message_, start);
  }
  void value(uint16_t type, const Value& value) {
    nest(type, [&] { bytes(NFTA_DATA_VALUE, value); });
  }
  void verdict(uint16_t type, int code, const std::string& chain) {
    nest(type, [&] {
      nest(NFTA_DATA_VERDICT, [&] {
        number(NFTA_VERDICT_CODE, code);
        if (!chain.empty()) identifier(NFTA_VERDICT_CHAIN, chain);
      });
    });
  }
  // One expression, whose own attributes `fill` writes.
  template <typename Fill>
  void expression(uint16_t type, const char* name, Fill&& fill) {
    nest(type, [&] {
      text(NFTA_EXPR_NAME, name);
      nest(NFTA_EXPR_DATA, fill);
    });
  }

 private:
  nlmsghdr* message_;
};

}  // namespace fectun::nft
