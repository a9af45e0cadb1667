find_package(benchmark REQUIRED)
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET libisal)
add_executable(fectun-field-bench field_bench.cpp)
target_link_libraries(fectun-field-bench PRIVATE fectun_fec benchmark::benchmark PkgConfig::ISAL)
