# On a rented server that relays its peers' calls to anyone. See home.yaml for the other end.
private_key_file: /etc/fectun/private.key

# The public address, which a cloud keeps off the server's own devices.
self:
  endpoint: 203.0.113.2

relay:
  # For each peer and direction.
  max_rate: 20Mbit

peers:
  - name: home
    public_key: Vb2n6Kq0xT4mZ8cR1wY5hL9pD3fS7gJ2aU6eO0iN4tE=
    networks: endpoint
