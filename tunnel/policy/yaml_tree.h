// YAML as a tree with places, within limits. yaml-cpp's own tree would hide duplicate keys.
#pragma once

#include <memory>
#include <string_view>

#include "tunnel/policy/diagnostics.h"

namespace fectun {

inline constexpr size_t kMaxPolicySize = size_t{1} << 20;

struct YamlNode {
  enum class Kind : uint8_t { kNull, kScalar, kList, kMap };

  Kind kind = Kind::kNull;
  Place place;
  bool inline_style = false;  // [a, b] or {a: b}
  std::string text;
  std::vector<std::shared_ptr<const YamlNode>> children;  // of a map: key, value, key, value
  size_t weight = 1;                                      // its size with aliases expanded
};

// `text` is from decode_text(). Null, with the cause in `diagnostics`, if it is not one document.
std::shared_ptr<const YamlNode> parse_yaml(std::string_view content, Diagnostics& diagnostics);

}  // namespace fectun
