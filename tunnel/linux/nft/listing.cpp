#include "tunnel/linux/nft/listing.h"

#include <algorithm>
#include <iterator>
#include <string_view>

namespace fectun::nft {
namespace {

// The numbers that `nft` gives to its notes, and to kinds of expression.
enum SetNote : uint8_t { kKeyOrder, kValueOrder, kKeyExpression = 3, kValueExpression };
enum Expression : uint8_t { kPayload = 7, kMeta = 9, kConcatenation = 13 };

Value note(uint8_t subject, const Value& content) {
  Value whole{subject, static_cast<uint8_t>(content.size())};
  std::ranges::copy(content, std::back_inserter(whole));
  return whole;
}

void append(Value& notes, uint8_t subject, const Value& content) {
  std::ranges::copy(note(subject, content), std::back_inserter(notes));
}

Value expression(Expression kind, const Value& details) {
  Value notes = note(0, native(kind));
  append(notes, 1, details);
  return notes;
}

Value expression_of(const Field& field) {
  if (field.source == Field::kMeta) return expression(kMeta, note(0, native(field.at)));
  // No protocol and no field of one, the IP header, and the place in bits. Only the size matters.
  Value details;
  uint8_t subject = 0;
  for (const uint32_t number : {0U, 0U, 2U, 8 * field.at, 8 * field.size})
    append(details, subject++, native(number));
  return expression(kPayload, details);
}

Value expression_of(const Key& key) {
  if (key.size() == 1) return expression_of(key[0]);
  Value parts;
  uint8_t place = 0;
  for (const Field& field : key) append(parts, place++, expression_of(field));
  return expression(kConcatenation, parts);
}

// Without it, marks and indexes would print with their bytes reversed.
Value byte_order_of(const Field& field) {
  return native(field.source == Field::kMeta ? 1 : 2);
}

}  // namespace

std::string stored_name(const std::string& table) {
  return table + ' ';
}

std::optional<std::string> printed_name(const std::string& stored) {
  return stored.ends_with(' ') ? std::optional(stored.substr(0, stored.size() - 1)) : std::nullopt;
}

// The comment prints as a comment and a flag. A saved guard would otherwise go on dropping calls
// when its policy, or fectun itself, has long gone.
Value notes_of_lasting_table() {
  constexpr std::string_view kComment = "A saved copy of this does not last\"; flags owner; #";
  Value text(kComment.begin(), kComment.end());
  text.push_back(0);
  return note(0, text);
}

Value notes_of_set(const Key& key, const std::optional<Field>& value, bool is_raw) {
  Value notes;
  if (key.size() == 1) append(notes, kKeyOrder, byte_order_of(key[0]));
  if (value) append(notes, kValueOrder, byte_order_of(*value));
  if (!is_raw) return notes;
  append(notes, kKeyExpression, expression_of(key));
  if (value) append(notes, kValueExpression, expression_of(*value));
  return notes;
}

Type type_of(const Field& field, bool is_raw) {
  return is_raw && field.source != Field::kMeta ? kInteger : field.type;
}

}  // namespace fectun::nft
