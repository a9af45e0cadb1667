// Reads a number from a state file. The JSON library would round or wrap one that does not fit.
#pragma once

#include <limits>
#include <nlohmann/json.hpp>

#include "tunnel/base/text.h"

namespace fectun {

template <std::unsigned_integral Number>
Number state_number(const nlohmann::json& object, const char* key) {
  const nlohmann::json& value = object.at(key);
  if (!value.is_number_unsigned() || value.get<uint64_t>() > std::numeric_limits<Number>::max())
    throw UserError(quote(key) + " is out of range, or is no whole number");
  return value.get<Number>();
}

}  // namespace fectun
