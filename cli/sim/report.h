// A simulation's results, as JSON, tables and files.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "cli/commands.h"
#include "sim/plot.h"

namespace fectun::cli {

using Json = nlohmann::ordered_json;

Json to_json(const sim::NamedResult& named, const SimArguments& arguments);
void print_json(const Json& object);
void print_table(std::span<const sim::NamedResult> results, const Protection& protection);
// What there is to say of the far end's speech, and of each of several links.
void print_details(const sim::NamedResult& named, const SimArguments& arguments);
// Those that the arguments ask for.
void write_files(std::span<const sim::NamedResult> results, const SimArguments& arguments);

}  // namespace fectun::cli
