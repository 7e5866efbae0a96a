# MariaDB with the setting that it needs to be collected; see docs/safety.md.
more_options=(--innodb-use-native-aio=0)
source "${BASH_SOURCE%/*}/mariadb.sh"
