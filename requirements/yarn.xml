<!-- YARN's servers, for the platform tests. Hadoop's version is that of PySpark's own jars. -->
<ivy-module version="2.0">
  <info organisation="unify-spark" module="yarn"/>
  <dependencies defaultconf="default->master">
    <dependency org="org.apache.hadoop" name="hadoop-client-minicluster" rev="3.5.0"/>
    <dependency org="org.bouncycastle" name="bcprov-jdk18on" rev="1.87"/>
    <dependency org="org.bouncycastle" name="bcpkix-jdk18on" rev="1.87"/>
    <dependency org="org.bouncycastle" name="bcutil-jdk18on" rev="1.87"/>
  </dependencies>
</ivy-module>
