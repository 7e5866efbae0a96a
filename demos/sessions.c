/* A session table with two classic faults. Logging out frees a session that the audit queue still
 * reads (a use after free), and the auditor then frees it again (a double free). */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { LOGINS = 2000000, ONLINE = 50, AUDIT_BATCH = 200 };

struct session {
    long user, spent;
    char token[48];
};

static struct session *online[ONLINE], *to_audit[AUDIT_BATCH];
static int queued;
static long audited, revenue, forged;

static void make_token(char *token, long user) { sprintf(token, "token-%lx", user * 2654435761); }

static void audit(void) {
    while (queued) {
        struct session *session = to_audit[--queued];
        char token[48];
        make_token(token, session->user);
        forged += strcmp(token, session->token) != 0;
        revenue += session->spent;
        audited++;
        free(session);
    }
}

static void log_out(struct session *session) {
    if (!session) return;
    if (session->spent > 90) to_audit[queued++] = session;
    free(session);
}

static struct session *log_in(long user) {
    struct session *session = malloc(sizeof *session);
    if (!session) perror("sessions"), exit(1);
    session->user = user;
    session->spent = user * 37 % 101;
    make_token(session->token, user);
    return session;
}

int main(void) {
    for (long user = 0; user < LOGINS; user++) {
        log_out(online[user % ONLINE]);
        online[user % ONLINE] = log_in(user);
        if (queued == AUDIT_BATCH) audit();
    }
    audit();
    printf("%ld sessions audited, %ld in revenue, %ld forged\n", audited, revenue, forged);
}
