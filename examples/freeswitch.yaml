# On a FreeSWITCH host, with a trunk over a long link.
# Put in your peer's own key and addresses.
private_key_file: /etc/fectun/private.key
metrics: 127.0.0.1:9519

peers:
  - name: overseas
    public_key: Jm3wqY0c1b7PZk5tH8rT2nV6xL9dF4sA1gE7uC0oB2Q=
    endpoint: "[2001:db8:2::10]:51900"
    networks: [203.0.113.10, "2001:db8:2::10"]

protect:
  - name: rtp
    # FreeSWITCH's own rtp-start-port and rtp-end-port (switch.conf.xml).
    ports: [16384-32768]
    # A long path leaves less of the 150 ms that a conversation can bear.
    budget: 60ms
