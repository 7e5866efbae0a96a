# Samba's database loads its modules with RTLD_DEEPBIND, and allocates through talloc.
seq 8000 | awk '{ print "dn: cn=u" $1 ",dc=t\ncn: u" $1 "\nv: " $1 % 97 "\n" }' >records
LD_PRELOAD=$LIB ldbadd --nosync -H t.ldb records
LD_PRELOAD=$LIB ldbsearch -H t.ldb '(v=5)' cn | grep ^cn: | sort | md5sum
