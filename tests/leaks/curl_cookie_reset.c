// Resetting a handle loses its list of cookie files.
// reported: aws/aws-sdk-cpp #2381 (curl/curl #10694)
// needs: libcurl4-openssl-dev (7.88.1)
// count: 600000
// link: -lcurl
// bounded: yes
// explained: yes
#include <curl/curl.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    CURL *pooled = curl_easy_init();
    long accepted = 0;
    for (long left = atol(argv[1]); left > 0; left--) {
        accepted += curl_easy_setopt(pooled, CURLOPT_COOKIEFILE, "") == CURLE_OK;
        curl_easy_reset(pooled);
    }
    printf("%ld\n", accepted);
}
