# What `cmake --install` and the Debian package put on a host.
find_program(SCDOC scdoc REQUIRED)
foreach(page fectun.8 fectun.yaml.5)
  add_custom_command(OUTPUT ${page} DEPENDS docs/man/${page}.scd
    COMMAND ${SCDOC} < ${PROJECT_SOURCE_DIR}/docs/man/${page}.scd > ${page})
endforeach()
add_custom_target(man_pages ALL DEPENDS fectun.8 fectun.yaml.5)

# At install time, since `cmake --install --prefix` may choose another prefix.
install(CODE "
  set(BINDIR \"${CMAKE_INSTALL_BINDIR}\")
  cmake_path(ABSOLUTE_PATH BINDIR BASE_DIRECTORY \"\${CMAKE_INSTALL_PREFIX}\")
  foreach(name fectun.service fectun-guard.service)
    file(READ \"${PROJECT_SOURCE_DIR}/systemd/\${name}\" unit)
    string(REPLACE /usr/bin/fectun \"\${BINDIR}/fectun\" unit \"\${unit}\")
    file(WRITE \"${PROJECT_BINARY_DIR}/\${name}\" \"\${unit}\")
  endforeach()")

set(FECTUN_UNIT_DIR lib/systemd/system CACHE STRING "Where the systemd units go")
install(TARGETS fectun)
install(FILES ${PROJECT_BINARY_DIR}/fectun.service ${PROJECT_BINARY_DIR}/fectun-guard.service
  DESTINATION ${FECTUN_UNIT_DIR})
# The guard runs at every boot, even if the daemon is disabled. Without a policy it does nothing.
file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/wants)
file(CREATE_LINK ../fectun-guard.service ${PROJECT_BINARY_DIR}/wants/fectun-guard.service SYMBOLIC)
install(FILES ${PROJECT_BINARY_DIR}/wants/fectun-guard.service
  DESTINATION ${FECTUN_UNIT_DIR}/sysinit.target.wants)
install(FILES systemd/fectun.sysusers DESTINATION lib/sysusers.d RENAME fectun.conf)
install(FILES packaging/unmanaged/00-0-fectun.network DESTINATION lib/systemd/network)
install(FILES packaging/unmanaged/90-fectun.conf DESTINATION lib/NetworkManager/conf.d)
install(FILES packaging/unmanaged/90-fectun.rules DESTINATION lib/udev/rules.d)
install(FILES ${PROJECT_BINARY_DIR}/fectun.8 DESTINATION ${CMAKE_INSTALL_MANDIR}/man8)
install(FILES ${PROJECT_BINARY_DIR}/fectun.yaml.5 DESTINATION ${CMAKE_INSTALL_MANDIR}/man5)
install(FILES cli/completion.bash DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions RENAME fectun)
install(DIRECTORY examples DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(DIRECTORY docs/ DESTINATION ${CMAKE_INSTALL_DOCDIR} PATTERN man EXCLUDE)
