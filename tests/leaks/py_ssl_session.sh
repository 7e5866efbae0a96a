#!/bin/sh
# Reading .session loses a copy of the session.
# reported: python/cpython #116810
# needs: python3 (3.11.2), openssl
# count: 5000
# bounded: yes
# explained: yes
d=$(mktemp -d)
LD_PRELOAD= openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout "$d/pem" -out "$d/pem" 2>/dev/null
exec /usr/bin/python3 - "$1" "$d" <<'END'
import shutil, ssl, sys
server_side = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
server_side.load_cert_chain(sys.argv[2] + "/pem")
shutil.rmtree(sys.argv[2])
client_side = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
client_side.check_hostname, client_side.verify_mode = False, ssl.CERT_NONE
client_side.maximum_version = ssl.TLSVersion.TLSv1_2
up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
client, server = client_side.wrap_bio(down, up), server_side.wrap_bio(up, down, server_side=True)
for end in [client, server] * 4:
    try: end.do_handshake()
    except ssl.SSLWantReadError: pass
print(sum(client.session is not None for _ in range(int(sys.argv[1]))))
END
