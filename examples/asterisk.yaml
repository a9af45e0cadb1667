# On an Asterisk host, with a SIP trunk to another site and one softphone that travels.
# Put in your peers' own keys and addresses.
private_key_file: /etc/fectun/private.key

peers:
  - name: branch-pbx
    public_key: 0S1QaE7AdbuLd0MmdSGBaDAIzHUJ3Hy0AHmFQ0ZtTC4=
    endpoint: branch.example.org:51900
    networks: [198.51.100.7]
  - name: laptop
    public_key: 9kHn4CzXyXH2m0uUBMqzUuB3Z1i0fW0R0y1mS8kE2Xk=
    networks: endpoint

protect:
  - name: rtp
    # rtpstart and rtpend in the rtp.conf that Asterisk ships.
    ports: [10000-20000]
  - name: fax
    # udptlstart and udptlend in its udptl.conf, for T.38.
    ports: [4000-4999]
